"""One file for each kind of column. `kinds.py` lists them."""
