"""The tables of the benchmarks, and how predictions on them are scored.

A folder's `targets.json` has an entry for each table, in one of three forms:

- `file`, `kind` and a list of `targets`: the table's `split` column is used for every seed.
- `file`, `targets` with their kinds, `ignore` and `time`: it is split by the time column, or else at random.
- A list of numeric targets: NAME.csv is split at random, and its `split` column is ignored.

A random split is drawn anew for each seed.
"""

import argparse
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score

import mtl_mwgrad as mw

SPLITS = ("train", "val", "test")


class Source(NamedTuple):
    name: str
    collection: str  # the folder's name
    arguments: dict[str, Any]  # of TableDataModule

    @property
    def is_resplit(self) -> bool:
        return not (self.arguments.get("split_column") or self.arguments.get("time_column"))

    def split_name(self, seed: int) -> str:
        return f"{self.name}, split {seed}" if self.is_resplit else self.name

    def data(self, seed: int) -> mw.TableDataModule:
        return mw.TableDataModule(**self.arguments, split_seed=seed if self.is_resplit else 0)


class Table(NamedTuple):
    kinds: dict[str, str]  # per target, regression or binary
    inputs: pd.DataFrame  # numbers and categories
    targets: pd.DataFrame  # NaN where missing
    split: pd.Series

    @property
    def kind(self) -> str:
        """A table with any numeric target is scored by its errors."""
        return "regression" if "regression" in self.kinds.values() else "binary"


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--tables", nargs="+", help="by default, all that targets.json names")
    parser.add_argument("--missing", nargs="*", default=[], metavar="TABLE=CODE", help="a code for missing values")
    parser.add_argument(
        "--categorical", nargs="*", default=[], metavar="TABLE=COLUMN", help="a column with numbers among free text"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("results/tables"))


def chosen_sources(parser: argparse.ArgumentParser, options: argparse.Namespace) -> list[Source]:
    found = sources(options.folders, dict(pair.split("=") for pair in options.missing))
    for name, column in (pair.split("=") for pair in options.categorical):
        found[name].arguments.setdefault("categorical", []).append(column)
    if unknown := set(options.tables or ()) - set(found):
        parser.error(f"no targets.json names {', '.join(sorted(unknown))}")
    return [found[name] for name in options.tables or found]


def sources(folders: list[Path], missing_codes: dict[str, str]) -> dict[str, Source]:
    found = {}
    for folder in folders:
        for name, entry in json.loads((folder / "targets.json").read_text()).items():
            arguments: dict[str, Any]
            if isinstance(entry, list):
                arguments = {"targets": dict.fromkeys(entry, "regression"), "ignore": ["split"]}
            elif "kind" in entry:
                arguments = {"targets": dict.fromkeys(entry["targets"], entry["kind"]), "split_column": "split"}
            else:
                # "Unnamed: 0" is pandas' name for a column without a header, which is never an input here.
                ignored = [column for column in entry["ignore"] if not column.startswith("Unnamed: ")]
                arguments = {"targets": entry["targets"], "ignore": ignored, "time_column": entry["time"]}
            arguments["path"] = folder / (f"{name}.csv" if isinstance(entry, list) else entry["file"])
            if name in missing_codes:
                arguments["missing_values"] = [missing_codes[name]]
            found[name] = Source(name, folder.name, arguments)
    return found


def as_table(data: mw.TableDataModule) -> Table:
    """The cells as the networks get them, before scaling. The rows are in the order of `SPLITS`."""
    parts, encoder = [data.dataset(split) for split in SPLITS], data.encoder
    inputs = pd.DataFrame(torch.cat([part.inputs for part in parts]).numpy()).add_prefix("x")
    for column in inputs.columns[len(encoder.numeric) :]:
        inputs[column] = inputs[column].fillna(-1).astype(int).astype("category")
    targets = {}
    for name, task in data.tasks.items():
        labels = torch.cat([part.targets[name] for part in parts])
        targets[name] = labels.double().masked_fill(~task.labelled(labels), torch.nan).numpy()
    kinds = {column.name: column.kind for column in data.schema.targets}
    return Table(kinds, inputs, pd.DataFrame(targets), pd.Series(np.repeat(SPLITS, [len(part) for part in parts])))


def target_scores(kind: str, targets: pd.DataFrame, predictions: np.ndarray) -> dict[str, float]:
    """Per target that varies on these rows: its RMSE over its deviation, or its AUROC."""
    scores = {}
    for (name, column), predicted in zip(targets.items(), predictions.T, strict=True):
        known = column.notna().to_numpy()
        truth, guess = column.to_numpy()[known], predicted[known]
        if len(np.unique(truth)) < 2:
            continue
        if kind == "binary":
            scores[name] = float(roc_auc_score(truth, guess))
        else:
            scores[name] = float(np.sqrt(np.mean((truth - guess) ** 2)) / truth.std())
    return scores


def score(kind: str, targets: pd.DataFrame, predictions: np.ndarray) -> float:
    """The mean AUROC (higher is better), or the geometric mean of the relative errors (lower is better)."""
    scores = list(target_scores(kind, targets, predictions).values())
    return float(np.mean(scores) if kind == "binary" else np.exp(np.mean(np.log(scores))))
