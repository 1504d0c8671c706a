"""Time and memory on large tables, each at its full size and at a tenth, and the step with few ids and with many.

The tables are made up: a log of 20 columns, with two of ids, three of categories, a date and two targets. Each
measurement runs in a process of its own. Its memory is the peak without mapped files, which takes Linux.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

TARGETS = {"click": "binary", "minutes": "regression"}
QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
ROWS_PER_FILE = 250_000
#: Per measurement, its rows at full size. Those of the CSV come to 1 GB.
ROWS = {"prepare": 10_000_000, "train": 7_500_000, "predict": 1_000_000}


def log_of(rows: int, users: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    user, item = random.integers(users, size=rows), random.integers(20_000, size=rows)
    frame = pd.DataFrame(random.normal(size=(rows, 12)).round(4)).add_prefix("x").assign(user_id=user, item_id=item)
    for name, count in {"device": 4, "country": 40, "slot": 12}.items():
        frame[name] = np.array([f"{name[0]}{code}" for code in range(count)])[random.integers(count, size=rows)]
    frame["day"] = np.datetime64("2024-01-01") + random.integers(365, size=rows).astype("timedelta64[D]")
    liking = np.sin(user * 12.9898) + np.sin(item * 78.233) + frame.x0
    frame["click"] = (liking + random.logistic(size=rows) > 1).astype(int)
    return frame.assign(minutes=(liking + frame.x1 * frame.x2 + random.normal(size=rows)).round(3))


def write(path: Path, rows: int) -> None:
    for index, start in enumerate(range(0, rows, ROWS_PER_FILE)):
        frame = log_of(min(ROWS_PER_FILE, rows - start), rows // 50, index)
        if path.suffix:
            frame.to_csv(path, mode="a", header=not index, index=False)
        else:
            path.mkdir(exist_ok=True)
            frame.to_parquet(path / f"part-{index:03}.parquet")


def work(what: str, path: Path) -> None:
    """`prepare` takes the defaults up to the first step. `train` goes on to the end of the test."""
    import mtl_mwgrad as mw

    data = mw.TableDataModule(path, TARGETS)
    recipe = mw.TableRecipe(data)
    trainer = recipe.trainer(**QUIET, **{"max_steps": 1, "limit_val_batches": 0} if what == "prepare" else {})
    trainer.fit(model := recipe.model(), data)
    if what == "train":
        trainer.test(model, data, verbose=False)
        print(recipe.name, data.batch_size, {name: round(own["nll"], 3) for name, own in model.report["tasks"].items()})
    trainer.save_checkpoint(path.with_suffix(".ckpt"))


def measured(*arguments: Any) -> str:
    before, peak = resource.getrusage(resource.RUSAGE_CHILDREN), 0
    process = subprocess.Popen([sys.executable, *map(str, arguments)])
    while process.poll() is None:
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        peak = max([peak, *(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))])
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit(process.returncode)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return f"{after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime:.0f} CPU s, {peak / 2**20:.2f} GiB"


def step_with(users: int) -> float:
    """Milliseconds, with its batch."""
    import mtl_mwgrad as mw

    frame = log_of(2_000_000, 1, 0).assign(user_id=np.arange(2_000_000) % users)
    data = mw.TableDataModule(
        frame, TARGETS, columns={"user_id": "id"}, val_fraction=0, test_fraction=0, batch_size=256
    )
    recipe, seconds = mw.TableRecipe(data, "smooth"), []
    for steps in (10, 100, 1100):
        model, started = recipe.model(), time.process_time()
        recipe.trainer(max_steps=steps, **QUIET).fit(model, data)
        seconds.append(time.process_time() - started)
    return seconds[2] - seconds[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measurement", choices=[*ROWS, "ids"])
    parser.add_argument("--shares", type=float, nargs="+", default=[0.1, 1])
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()), help="where the tables are kept")
    parser.add_argument("--work", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    what = options.measurement
    if options.work:
        return work(what, options.work)
    if what == "ids":
        return print({f"{users:,} ids": f"{step_with(users):.1f} ms" for users in (1000, 1_000_000)})
    for rows in (round(share * ROWS[what]) for share in options.shares):
        path = options.folder / f"log_{rows}{'' if what == 'prepare' else '.csv'}"
        if not path.exists():
            write(path, rows)
        if what == "predict":
            model = next(options.folder.glob("log_*.ckpt"), None) or parser.error("measure prepare first")
            arguments = [path, "--ckpt_path", model, "--output", options.folder / "predictions.csv"]
            print(f"{rows:,} rows:", measured("-m", "mtl_mwgrad", "predict", *arguments))
        else:
            figures = measured(__file__, what, "--work", path)
            print(f"{rows:,} rows: {figures}, a checkpoint of {path.with_suffix('.ckpt').stat().st_size / 1e6:.1f} MB")
    return None


if __name__ == "__main__":
    main()
