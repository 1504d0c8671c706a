"""The peak memory of `--recipe finetune` on a table of product photos, and on a tenth of it.

    python benchmarks/streaming_memory.py fashion/labels.csv

Each run takes one epoch, and then validates and tests, so that every photo passes through it.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from text_and_photos import TABLES, train


def main(path: Path) -> None:
    frame = pd.read_csv(path)
    frame["file"] = [path.resolve().parent / file for file in frame["file"]]
    results = []
    for rows in (frame[::10], frame):
        with tempfile.TemporaryDirectory() as folder:
            rows.to_csv(table := Path(folder, "photos.csv"), index=False)
            flags = ["--recipe", "finetune", "--trainer.max_epochs", "1"]
            _, minutes, mebibytes = train({"path": str(table), **TABLES["fashion"]}, flags, Path(folder))
        results.append(f"{len(rows):,} photos: {mebibytes:,.0f} MiB at the peak, {minutes:.1f} CPU minutes")
    print("\n".join(results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path)
    main(parser.parse_args().path)
