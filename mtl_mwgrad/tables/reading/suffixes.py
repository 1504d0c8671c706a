"""Telling a table from an image by its name. How a table is read depends on its bytes alone."""

#: Last suffixes, in lower case.
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".gz", ".bz2", ".xz", ".zip")
