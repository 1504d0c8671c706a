"""Users' tables. `cells`, `numbers`, `reading` and `fitting` need pandas, so they are imported on use."""
