"""Many runs as one table: the mean and standard deviation over their seeds."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from mtl_mwgrad.files import csv_text
from mtl_mwgrad.reports.metrics_table import TITLES, skill_key

#: The figures that a comparison shows, where a task has them.
SHOWN = ("auroc", "miou", "accuracy", "rmse", "r2", "nll", "ece")


class Spread(NamedTuple):
    mean: float
    std: float | None  # None for a single run


class Row(NamedTuple):
    dataset: str
    method: str
    seeds: int
    tasks: dict[str, dict[str, Spread]]
    seconds_per_epoch: float | None


def summarise(results: Sequence[Mapping[str, Any]]) -> list[Row]:
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for result in results:
        groups.setdefault((result["dataset"], result["method"]), []).append(result)
    rows = []
    for (dataset, method), runs in groups.items():
        tasks = {}
        for task, own in runs[0]["tasks"].items():
            keys = [key for key in SHOWN if key in own and (key != "auroc" or skill_key(own) == key)] or ["loss"]
            tasks[task] = {key: s for key in keys if (s := _spread(run["tasks"][task].get(key) for run in runs))}
        seconds = _spread(run.get("seconds_per_epoch") for run in runs)
        rows.append(Row(dataset, method, len(runs), tasks, seconds and seconds.mean))
    return rows


def by_dataset(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {row.dataset: [other for other in rows if other.dataset == row.dataset] for row in rows}


def figure_keys(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for figures in row.tasks.values() for key in figures))


def to_markdown(rows: Sequence[Row], about: str) -> str:
    lines = [f"{about}. Mean ± standard deviation over the seeds."]
    for dataset, own in by_dataset(rows).items():
        tasks, keys = list(own[0].tasks), figure_keys(own)
        table = [["method", "seeds", *(title(key) for key in keys), "s/epoch"], ["---"] * (len(keys) + 3)]
        for row in own:
            cells = [" / ".join(_written(key, row.tasks.get(task, {}).get(key)) for task in tasks) for key in keys]
            table.append([row.method, str(row.seeds), *cells, f"{row.seconds_per_epoch or 0:.1f}"])
        lines += ["", f"**{dataset}** ({' / '.join(tasks)})", ""]
        lines += ["| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |" for cells in table]
    return "\n".join(lines) + "\n"


def to_csv(rows: Sequence[Row]) -> str:
    keys = figure_keys(rows)
    columns = [f"{key}_{part}" for key in keys for part in Spread._fields]
    lines: list[list[Any]] = [["dataset", "method", "task", "seeds", *columns, "seconds_per_epoch"]]
    for row in rows:
        for task, figures in row.tasks.items():
            values = [value for key in keys for value in figures.get(key, (None, None))]
            rounded = [value and float(f"{value:.6g}") for value in (*values, row.seconds_per_epoch)]
            lines.append([row.dataset, row.method, task, row.seeds, *rounded])
    return csv_text(lines)


def title(key: str) -> str:
    return "accuracy (%)" if key == "accuracy" else TITLES.get(key, key)


def _spread(values: Iterable[float | None]) -> Spread | None:
    known = [value for value in values if value is not None]
    return Spread(statistics.mean(known), statistics.stdev(known) if len(known) > 1 else None) if known else None


def _written(key: str, spread: Spread | None) -> str:
    if spread is None:
        return "-"
    factor, digits = (100, 2) if key == "accuracy" else (1, 3)
    return " ± ".join(f"{factor * value:.{digits}f}" for value in spread if value is not None)
