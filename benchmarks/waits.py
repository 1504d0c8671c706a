"""How long users wait: some ratios that should stay small, and each command on a small input and on a larger one.

The inputs are made up. Times are CPU seconds, so set OMP_NUM_THREADS=1. A command's time includes its imports in the
second table, and not in the first.
"""

import argparse
import contextlib
import io
import logging
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from timing import interleaved, machine, quiet, ratio

import mtl_mwgrad as mw
from mtl_mwgrad.cli.main import main as mwgrad

TARGETS = {"y": "regression", "z": "regression"}
QUIET = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
#: With these, a run takes next to no time, and still writes a checkpoint.
BRIEFLY = ["--recipe", "smooth", "--trainer.max_epochs", "1"]
INTERFACES = ("command line", "Python", "scikit-learn")
ACTIONS = ("train", "evaluate", "predict", "export", "compare", "sample")
#: Per size of input, the rows of its table and the number of particles to sample.
SIZES = {"small": (500, 50), "larger": (10_000, 200)}
SAMPLING_STEPS = 200

Job = Callable[[], object]


class Pair(NamedTuple):
    """Two jobs of which the first should not take much longer than the second."""

    title: str
    first: Job
    second: Job
    target: float
    rounds: int = 3


def seconds(job: Job) -> float:
    """With those of the processes that the job starts. What it prints is dropped."""

    def now() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        started = now()
        job()
        return now() - started


def here(*arguments: object) -> None:
    """Run a command in this process."""
    mwgrad(list(map(str, arguments)))


def in_new_process(*arguments: object) -> None:
    done = subprocess.run([sys.executable, "-m", "mtl_mwgrad", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"mwgrad {arguments[0]} failed: {done.stderr}")


def inputs_of(rows: int, columns: int, is_mixed: bool) -> pd.DataFrame:
    """Floats. In a mixed table, each ten columns have whole numbers, booleans, pandas' categories and text too."""
    random = np.random.default_rng(0)
    words = np.array(["oak", "elm", "ash", "fir"])
    cells: dict[str, Any] = {}
    for place in range(columns):
        codes = random.integers(len(words), size=rows)
        others = {6: random.integers(50, size=rows), 7: codes > 1, 8: pd.Categorical(words[codes]), 9: words[codes]}
        floats = random.normal(size=rows).round(4)
        cells[f"x{place}"] = others.get(place % 10, floats) if is_mixed else floats
    return pd.DataFrame(cells)


def table_of(rows: int) -> pd.DataFrame:
    frame = inputs_of(rows, 10, is_mixed=True)
    noise = np.random.default_rng(1).normal(size=(2, rows))
    return frame.assign(y=(frame.x0 * frame.x1 + noise[0]).round(4), z=(np.sin(frame.x2) + noise[1]).round(4))


def table_flags(path: Path) -> list[object]:
    return ["--data.path", path, "--data.targets", str(TARGETS)]


def train_flags(path: Path, runs: Path) -> list[object]:
    return ["train", "--data", "TableDataModule", *table_flags(path), "--trainer.default_root_dir", runs]


def checkpoint_under(runs: Path) -> Path:
    return next(runs.rglob("best.ckpt"))


# The ratios


def many_files(folder: Path, scale: float, suffix: str) -> Pair:
    frame = table_of(round(scale * 401_000))
    jobs = []
    counts = (max(round(scale * 1000), 10), 10)
    for name, count in zip(("many", "few"), counts, strict=True):
        (folder / name).mkdir()
        for index, places in enumerate(np.array_split(np.arange(len(frame)), count)):
            getattr(frame.iloc[places], f"to_{suffix}")(folder / name / f"{index:04}.{suffix}", index=False)
        jobs.append(lambda name=name: mw.TableDataModule(folder / name, TARGETS).dataset("train"))
    title = f"preparing {len(frame):,} rows in {counts[0]:,} .{suffix} files, over 10 files"
    return Pair(title, jobs[0], jobs[1], target=2, rounds=3 if suffix == "parquet" else 1)


def one_wide_row(folder: Path, scale: float, is_mixed: bool, is_sklearn: bool) -> Pair:
    jobs = []
    for columns in (500, 10):
        frame = inputs_of(100, columns, is_mixed)
        estimator = mw.MWGraDRegressor("smooth", max_epochs=1).fit(frame, frame.x0 + frame.x1)
        predict = estimator.predict if is_sklearn else estimator.model_.float().predict
        jobs.append(partial(predict, frame.iloc[:1]))
    caller = "scikit-learn" if is_sklearn else "`model.predict`"
    title = f"{caller} on one row of 500 {'mixed columns' if is_mixed else 'floats'}, over 10"
    return Pair(title, jobs[0], jobs[1], target=3, rounds=50)


def json_output(folder: Path, scale: float) -> Pair:
    rows = round(scale * 100_000)
    table_of(500).to_csv(folder / "train.csv", index=False)
    table_of(rows).to_csv(folder / "new.csv", index=False)
    here(*train_flags(folder / "train.csv", folder), *BRIEFLY)
    predict = partial(here, "predict", folder / "new.csv", "--ckpt_path", checkpoint_under(folder), "--output")
    title = f"`mwgrad predict` on {rows:,} rows as JSON, over CSV"
    return Pair(title, partial(predict, folder / "out.json"), partial(predict, folder / "out.csv"), target=1.2)


def trial(folder: Path, scale: float) -> Pair:
    rows = max(round(scale * 5000), 200)
    table_of(rows).to_csv(folder / "train.csv", index=False)
    name = mw.TableRecipe(mw.TableDataModule(folder / "train.csv", TARGETS)).name
    train = partial(here, *train_flags(folder / "train.csv", folder))
    title = f"`mwgrad train` on {rows:,} rows, over one with `--recipe {name}`"
    return Pair(title, train, partial(train, "--recipe", name), target=2, rounds=2)


RATIOS: dict[str, list[Callable[[Path, float], Pair]]] = {
    "A": [partial(many_files, suffix=suffix) for suffix in ("parquet", "csv")],
    "B": [
        partial(one_wide_row, is_mixed=is_mixed, is_sklearn=is_sklearn)
        for is_mixed in (False, True)
        for is_sklearn in (False, True)
    ],
    "C": [json_output],
    "D": [trial],
}


def print_ratios(letters: list[str], scale: float) -> None:
    print("\n| | wait | seconds | over | ratio | target |\n|---|---|---|---|---|---|")
    for letter in letters:
        for make in RATIOS[letter]:
            with tempfile.TemporaryDirectory() as folder:
                with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                    pair = make(Path(folder), scale)
                jobs = {"first": partial(seconds, pair.first), "second": partial(seconds, pair.second)}
                first, second = interleaved(jobs, pair.rounds).values()
            figures = f"{statistics.median(first):.3g} | {statistics.median(second):.3g} | {ratio(first, second):.2f}"
            print(f"| {letter} | {pair.title} | {figures} | {pair.target} |", flush=True)


# The commands


class Workload:
    """A table and a sampling problem. An interface's model is trained when it is first needed."""

    def __init__(self, folder: Path, rows: int, particles: int, steps: int) -> None:
        self.folder = folder
        self.particles = particles
        self.steps = steps
        self.frame = table_of(rows)
        self.inputs = self.frame.drop(columns=list(TARGETS))
        self.labels = self.frame[list(TARGETS)]
        self.path = folder / "table.csv"
        self.frame.to_csv(self.path, index=False)

    @cached_property
    def checkpoint(self) -> Path:
        in_new_process(*train_flags(self.path, self.folder / "runs"))
        return checkpoint_under(self.folder / "runs")

    @cached_property
    def fitted(self) -> tuple[mw.TableRecipe, mw.MWGraDModule]:
        recipe = mw.TableRecipe(mw.TableDataModule(self.path, TARGETS))
        model = recipe.model()
        recipe.trainer(**QUIET).fit(model, recipe.data)
        return recipe, model

    @cached_property
    def estimator(self) -> mw.MWGraDRegressor:
        return mw.MWGraDRegressor(random_state=0).fit(self.inputs, self.labels)

    def jobs(self, action: str) -> list[Job]:
        """For as many of the `INTERFACES` as have the feature."""
        if action == "train":
            return [lambda: self.checkpoint, lambda: self.fitted, lambda: self.estimator]
        if action == "compare":
            folders = ["--output", self.folder / "comparison", "--runs", self.folder / "grid"]
            config = self.folder / "run.yaml"
            # The rows of `train` have the trial's time already.
            config.write_text("data: {class_path: mtl_mwgrad.TableDataModule}\nrecipe: smooth\n")
            flags = ["--single_task", "--config", config, "--seeds", 0, *table_flags(self.path), *folders]
            return [partial(in_new_process, "compare", *flags)]
        if action == "sample":
            flags = ["--methods", "mwgrad_blob", "--particles", self.particles, "--steps", self.steps]
            return [partial(in_new_process, "sample", *flags, "--output", self.folder / "sample"), self._sample]
        command = partial(in_new_process, action, "--ckpt_path", self.checkpoint)
        if action == "export":
            return [partial(command, "--output", self.folder / "model.pt2")]
        recipe, model = self.fitted
        if action == "evaluate":
            test = partial(recipe.trainer(**QUIET).test, model, recipe.data, verbose=False)
            return [command, test, partial(self.estimator.score, self.inputs, self.labels)]
        to_file = partial(command, self.path, "--output", self.folder / "out.csv")
        return [to_file, partial(model.predict, self.inputs), partial(self.estimator.predict, self.inputs)]

    def _sample(self) -> None:
        objectives = [mw.Energy(lambda x, centre=centre: (x - centre).square().sum(1) / 2) for centre in range(4)]
        mw.sample(objectives, torch.randn(self.particles, 2), steps=self.steps)


def print_commands(actions: list[str], sizes: list[str], scale: float) -> None:
    print(f"\n| | input | {' | '.join(INTERFACES)} |\n|---|---|---|---|---|")
    for size in sizes:
        rows, particles = SIZES[size]
        rows = max(round(scale * rows), 100)
        steps = max(round(scale * SAMPLING_STEPS), 10)
        with tempfile.TemporaryDirectory() as folder:
            workload = Workload(Path(folder), rows, particles, steps)
            for action in actions:
                cells = [f"{seconds(job):.3g}" for job in workload.jobs(action)]
                cells += [""] * (len(INTERFACES) - len(cells))
                about = f"{particles} particles, {steps} steps" if action == "sample" else f"{rows:,} rows"
                print(f"| {action} | {about} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    rows = [*RATIOS, *ACTIONS]
    parser.add_argument("--only", nargs="+", choices=rows, default=rows, help="measure only these rows")
    parser.add_argument("--sizes", nargs="+", choices=list(SIZES), default=list(SIZES), help="of the commands' inputs")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor for the numbers of rows, files and steps")
    options = parser.parse_args()
    quiet()
    logging.disable(logging.WARNING)
    print(machine())
    # The first use of a table imports the rest of the package, which no row should pay for.
    mw.MWGraDRegressor("smooth", max_epochs=1).fit(inputs_of(100, 10, is_mixed=True), np.arange(100))
    letters = [letter for letter in RATIOS if letter in options.only]
    if letters:
        print_ratios(letters, options.scale)
    actions = [action for action in ACTIONS if action in options.only]
    if actions:
        print_commands(actions, options.sizes, options.scale)


if __name__ == "__main__":
    main()
