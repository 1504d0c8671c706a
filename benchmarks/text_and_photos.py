"""`mwgrad train` with its defaults on text and photos, beside a linear model whose penalty is picked on validation.

    python benchmarks/text_and_photos.py fashion fashion/labels.csv
    python benchmarks/text_and_photos.py fashion fashion/labels.csv --data.inputs '[file, productDisplayName]'
    python benchmarks/text_and_photos.py lounge lounge.csv
    python benchmarks/text_and_photos.py tweeteval tweeteval.parquet --recipe finetune --no_baseline

Other flags go to `mwgrad train`. docs/text_and_photos.md says what the tables hold. To time the embedding too, point
MWGRAD_CACHE at an empty folder. Needs the extras `benchmarks`, `text` and `photos`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import accuracy_score, f1_score, r2_score

import mtl_mwgrad as mw
from mtl_mwgrad.tables.splits.rules import PARTS

RATINGS = ["overall", "comfort", "cleanliness", "bar_beverages", "catering", "washrooms"]
RATINGS += ["wifi_connectivity", "staff_service"]
TABLES: dict[str, dict[str, Any]] = {
    "fashion": {
        "targets": dict.fromkeys(["gender", "subCategory", "articleType", "baseColour", "season"], "classification"),
        "inputs": ["file"],
        "split_column": "split",
    },
    "lounge": {"targets": {f"{name}_rating": "regression" for name in RATINGS} | {"recommended": "binary"}},
    "tweeteval": {
        "targets": dict.fromkeys(["emotion", "irony", "offensive", "hate", "sentiment"], "classification"),
        "split_column": "split",
    },
}
FIGURES: dict[str, Any] = {
    "fashion": accuracy_score,
    "lounge": r2_score,
    "tweeteval": partial(f1_score, average="macro"),
}
TWO_CLASSES = ("irony", "offensive", "hate")
LAST_STAGE = slice(-512, None)  # where an embedding holds the means of ResNet-18's last stage


def train(arguments: dict[str, Any], flags: list[str], root: Path) -> tuple[Path, float, float]:
    """The run's folder, its CPU minutes from start to exit, and the peak memory of its largest process in MiB."""
    root.mkdir(parents=True, exist_ok=True)
    config = {"data": {"class_path": "mtl_mwgrad.TableDataModule", "init_args": arguments}}
    (root / "table.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    command = [sys.executable, "-m", "mtl_mwgrad", "train", "--config", root / "table.yaml", *flags]
    _, status, usage = os.wait4(subprocess.Popen([*command, "--trainer.default_root_dir", root]).pid, 0)
    if status:
        raise SystemExit("The run failed.")
    return (
        max(root.glob("*/version_*"), key=os.path.getmtime),
        (usage.ru_utime + usage.ru_stime) / 60,
        usage.ru_maxrss / 2**10,
    )


def linear_models(name: str, data: mw.TableDataModule, parts: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """The baseline's candidates, each with its features for all rows."""
    if name == "lounge":
        frame = pd.read_csv(data.path)
        for texts in (frame["content"], frame["title"] + " " + frame["content"]):
            for longest in (1, 2):
                counter = TfidfVectorizer(ngram_range=(1, longest), min_df=2, sublinear_tf=True)
                features = counter.fit(texts[parts == "train"]).transform(texts)
                yield from ((Ridge(penalty), features) for penalty in (0.3, 1, 3, 10))
        return
    (column,) = data.schema.embedded
    vectors = np.nan_to_num((column.embedded(data.schema.read_table(data.path)) - column.centres) / column.scales)
    features = (vectors[:, LAST_STAGE] if name == "fashion" else vectors).astype(np.float32)
    yield from ((LogisticRegression(C=strength, max_iter=500), features) for strength in (0.003, 0.01, 0.03, 0.1))


def baseline(name: str, arguments: dict[str, Any], split: str) -> dict[str, float]:
    """Each task has its own model: the candidate that is best on its validation rows."""
    data, measure = mw.TableDataModule(**arguments), FIGURES[name]
    parts, figures = np.array(PARTS)[data._prepared().parts], {}
    candidates = list(linear_models(name, data, parts))
    for task, labels in data.dataset("all").targets.items():
        if arguments["targets"][task] == "binary":
            continue
        is_known, labels = data.tasks[task].labelled(labels).numpy(), labels.numpy()
        rows, results = {part: is_known & (parts == part) for part in PARTS}, []
        for model, features in candidates:
            guesses = model.fit(features[rows["train"]], labels[rows["train"]]).predict(features)
            results.append([measure(labels[rows[part]], guesses[rows[part]]) for part in ("val", split)])
        figures[task] = max(results, key=lambda pair: pair[0])[1]
    return figures


def reported(name: str, tasks: dict[str, Any]) -> dict[str, float]:
    """The figures of `FIGURES`, from a run's metrics.json."""
    if name != "tweeteval":
        key = "r2" if name == "lounge" else "accuracy"
        return {task: found[key] for task, found in tasks.items() if key in found}
    figures = {task: found["f1"] for task, found in tasks.items()}
    for task in TWO_CLASSES:  # their F1 is the second class's. With the accuracy, it gives the first class's too.
        right, second = tasks[task]["accuracy"], figures[task]
        right_in_first = right - second * (1 - right) / (2 * (1 - second))
        figures[task] = (second + 2 * right_in_first / (2 * right_in_first + 1 - right)) / 2
    return figures


def summary(name: str, figures: dict[str, float]) -> str:
    """For regressions, the RMSE over the target's deviation, and its geometric mean. Otherwise percentages."""
    if name == "lounge":
        errors = {task: (1 - r2) ** 0.5 for task, r2 in figures.items()}
        shown = errors | {"mean": np.exp(np.log(list(errors.values())).mean())}
        return ", ".join(f"{task} {error:.3f}" for task, error in shown.items())
    shown = figures | {"mean": np.mean(list(figures.values()))}
    return ", ".join(f"{task} {100 * figure:.1f}" for task, figure in shown.items())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("name", choices=TABLES)
    parser.add_argument("path", type=Path)
    parser.add_argument("--runs", type=Path, help="where to keep the run; by default a temporary folder")
    parser.add_argument("--no_baseline", action="store_true")
    options, flags = parser.parse_known_args()
    arguments = {"path": str(options.path), **TABLES[options.name]}
    with tempfile.TemporaryDirectory() as temporary:
        run, minutes, mebibytes = train(arguments, flags, options.runs or Path(temporary))
        tasks = json.loads((run / "metrics.json").read_text())["tasks"]
    print(f"{minutes:.1f} CPU minutes, {mebibytes:,.0f} MiB at the peak")
    print("mwgrad:", summary(options.name, reported(options.name, tasks)))
    if not options.no_baseline:
        print("baseline:", summary(options.name, baseline(options.name, arguments, "test")))


if __name__ == "__main__":
    main()
