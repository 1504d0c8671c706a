"""Reading CSV, Parquet and Excel files, as far as their cells."""
