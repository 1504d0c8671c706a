"""Opening a CSV, TSV or Parquet file."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from mtl_mwgrad.data.tables.cells import Table
from mtl_mwgrad.data.tables.text import read_records

MAX_BYTES = 256 * 2**20
MAX_CELLS = 50_000_000


def read_table(
    path: Path,
    wanted: Collection[str],
    encoding: str | None = None,
    decimal: str | None = None,
    missing_values: list[str] | None = None,
) -> Table:
    """`wanted` are columns that the header is expected to name."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no table at {path}. Give the path of a CSV, TSV or Parquet file.")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{path} has {size / 2**20:,.0f} MiB; the limit is {MAX_BYTES // 2**20}. Drop rows or columns."
        )
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    if is_parquet or path.suffix.lower() == ".parquet":
        table = Table.from_frame(_read_parquet(path), path, decimal, missing_values)
    else:
        header, rows, numbers, delimiter = read_records(path, wanted, encoding, MAX_CELLS)
        frame = pd.DataFrame(rows, index=numbers, columns=header, dtype=object)
        table = Table(frame, path, decimal, missing_values, semicolons=delimiter == ";")
    for name in wanted:
        table.column(name)
    if not len(table):
        raise ValueError(f"{path} has a header and no rows.")
    return table


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(path)
        if about.num_rows * about.num_columns <= MAX_CELLS:
            return pd.read_parquet(path)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is cut off or not Parquet ({error}). Write it again.") from None
    raise ValueError(f"{path} has more than the limit of {MAX_CELLS:,} cells. Drop rows or columns.")
