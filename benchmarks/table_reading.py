"""The CPU time and memory to read, fit and encode a CSV file, and the same file repeated ten times."""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import mtl_mwgrad as mw


def measure(path: Path, target: str) -> str:
    import pandas  # noqa: F401  (its import is not the table's cost)

    module = mw.TableDataModule(str(path), {target: "regression"})
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    module.prepare_data()
    rows = len(module.dataset("all"))
    seconds, grown = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return f"{rows:9,} rows, {path.stat().st_size / 2**20:5.1f} MiB: {seconds:5.2f} CPU s, {grown / 2**10:5.0f} MiB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("target", help="a numeric column")
    options = parser.parse_args()
    header, *rows = options.table.read_bytes().splitlines()
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            path = Path(folder) / f"{copies}.csv"
            path.write_bytes(b"\n".join([header, *rows * copies]))
            with multiprocessing.get_context("spawn").Pool(1) as fresh:  # peak memory only ever grows
                print(fresh.apply(measure, (path, options.target)))


if __name__ == "__main__":
    main()
