"""Many runs as one table: the mean and standard deviation over their seeds."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from mtl_mwgrad.checks import listed
from mtl_mwgrad.files import csv_text
from mtl_mwgrad.reports.markdown import escaped
from mtl_mwgrad.reports.metrics_table import TITLES
from mtl_mwgrad.reports.sharing import relative_change
from mtl_mwgrad.scoring.figures import compared_figure, skill_key

#: The figures that a comparison shows, where a task has them.
SHOWN = ("auroc", "miou", "accuracy", "rmse", "r2", "nll", "ece")
#: In table.csv: the method's Δm, the task's part in it, the task's figure when alone, and which figure that is.
SHARING_COLUMNS = ["delta_m", "delta_m_std", "delta", "delta_std", "alone_mean", "alone_std", "compared_by"]


class Spread(NamedTuple):
    mean: float
    std: float | None  # None for a single run


class TaskSharing(NamedTuple):
    """A task in the joint runs, against the runs with the same seeds that trained it alone."""

    figure: str
    joint: Spread | None
    alone: Spread | None
    change: Spread | None  # in percent; above zero, the task loses by sharing


class Sharing(NamedTuple):
    seeds: int
    delta_m: Spread | None
    tasks: dict[str, TaskSharing]


class Row(NamedTuple):
    dataset: str
    method: str
    seeds: int
    tasks: dict[str, dict[str, Spread]]
    seconds_per_epoch: float | None
    sharing: Sharing | None = None


def summarise(results: Sequence[Mapping[str, Any]]) -> list[Row]:
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for result in results:
        groups.setdefault((result["dataset"], result["method"]), []).append(result)
    rows = []
    for (dataset, method), runs in groups.items():
        tasks = {}
        for task, figures in runs[0]["tasks"].items():
            keys = [key for key in SHOWN if key in figures and (key != "auroc" or skill_key(figures) == key)]
            keys = keys or ["loss"]
            tasks[task] = {key: s for key in keys if (s := _spread(run["tasks"][task].get(key) for run in runs))}
        seconds = _spread(run.get("seconds_per_epoch") for run in runs)
        rows.append(Row(dataset, method, len(runs), tasks, seconds and seconds.mean, _sharing(runs)))
    return rows


def _sharing(runs: Sequence[Mapping[str, Any]]) -> Sharing | None:
    if not (paired := [run for run in runs if "alone" in run]):
        return None
    tasks, changes = {}, []
    for task, figures in paired[0]["tasks"].items():
        key = compared_figure(figures)
        by_seed = [relative_change(run["tasks"][task], run["alone"][task]) for run in paired]
        joint, alone = (_spread(run[side][task].get(key) for run in paired) for side in ("tasks", "alone"))
        # A task counts for all seeds or for none, so that each seed's Δm is a mean over the same tasks.
        tasks[task] = TaskSharing(key, joint, alone, None if None in by_seed else _spread(by_seed))
        changes += [] if None in by_seed else [by_seed]
    return Sharing(len(paired), _spread(map(statistics.mean, zip(*changes, strict=True))), tasks)


def by_dataset(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {row.dataset: [other for other in rows if other.dataset == row.dataset] for row in rows}


def figure_keys(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for figures in row.tasks.values() for key in figures))


def to_markdown(rows: Sequence[Row], about: str) -> str:
    lines = [f"{about}. Mean ± standard deviation over the seeds."]
    for dataset, methods in by_dataset(rows).items():
        tasks, keys = list(methods[0].tasks), figure_keys(methods)
        table = [["method", "seeds", *(title(key) for key in keys), "s/epoch"], ["---"] * (len(keys) + 3)]
        for row in methods:
            cells = [" / ".join(_written(key, row.tasks.get(task, {}).get(key)) for task in tasks) for key in keys]
            table.append([escaped(row.method), str(row.seeds), *cells, f"{row.seconds_per_epoch or 0:.1f}"])
        lines += ["", f"**{escaped(dataset)}** ({' / '.join(map(escaped, tasks))})", ""]
        lines += _markdown_table(table)
        for row in methods:
            lines += _sharing_lines(row.method, row.sharing) if row.sharing else []
    return "\n".join(lines) + "\n"


def _sharing_lines(method: str, sharing: Sharing) -> list[str]:
    table = [["task", "figure", "together", "alone", "Δ (%)"], ["---"] * 5]
    tasks = {escaped(name): task for name, task in sharing.tasks.items()}
    for name, task in tasks.items():
        figures = [_written(task.figure, side) for side in (task.joint, task.alone)]
        table.append([name, title(task.figure), *figures, _percent(task.change)])
    changes = {name: task.change for name, task in tasks.items() if task.change}
    losers = sorted((name for name in changes if changes[name].mean > 0), key=lambda name: -changes[name].mean)
    seeds = "1 seed" if sharing.seeds == 1 else f"{sharing.seeds} seeds"
    verdict = f"{escaped(method)}: Δm (%) is {_percent(sharing.delta_m)} over {seeds}. Below zero, sharing helps. "
    verdict += f"Tasks that lose by sharing: {listed(losers)}."
    if unclear := [name for name in losers if changes[name].mean < (changes[name].std or 0)]:
        verdict += f" The loss is smaller than its spread over the seeds for: {listed(unclear)}."
    if left_out := [name for name in tasks if name not in changes]:
        verdict += f" Left out, because the figure is undefined or zero: {listed(left_out)}."
    return ["", verdict, "", *_markdown_table(table)]


def _markdown_table(table: list[list[str]]) -> list[str]:
    return ["| " + " | ".join(cells) + " |" for cells in table]


def to_csv(rows: Sequence[Row]) -> str:
    keys = figure_keys(rows)
    columns = [f"{key}_{part}" for key in keys for part in Spread._fields]
    lines: list[list[Any]] = [["dataset", "method", "task", "seeds", *columns, "seconds_per_epoch"]]
    if with_sharing := any(row.sharing for row in rows):
        lines[0] += SHARING_COLUMNS
    for row in rows:
        for task, figures in row.tasks.items():
            values = [value for key in keys for value in figures.get(key, (None, None))]
            cells = [*values, row.seconds_per_epoch, *(_sharing_cells(row.sharing, task) if with_sharing else ())]
            rounded = [float(f"{cell:.6g}") if isinstance(cell, float) else cell for cell in cells]
            lines.append([row.dataset, row.method, task, row.seeds, *rounded])
    return csv_text(lines)


def _sharing_cells(sharing: Sharing | None, name: str) -> list[Any]:
    if sharing is None:
        return [None] * len(SHARING_COLUMNS)
    task = sharing.tasks[name]
    spreads = (sharing.delta_m, task.change, task.alone)
    return [*(value for spread in spreads for value in spread or (None, None)), task.figure]


def title(key: str) -> str:
    return "accuracy (%)" if key == "accuracy" else TITLES.get(key, key)


def _spread(values: Iterable[float | None]) -> Spread | None:
    known = [value for value in values if value is not None]
    return Spread(statistics.mean(known), statistics.stdev(known) if len(known) > 1 else None) if known else None


def _percent(spread: Spread | None) -> str:
    return "-" if spread is None else f"{spread.mean:+.2f}" + ("" if spread.std is None else f" ± {spread.std:.2f}")


def _written(key: str, spread: Spread | None) -> str:
    if spread is None:
        return "-"
    factor, digits = (100, 2) if key == "accuracy" else (1, 3)
    if key == "rmse" and spread.mean > 0:  # it is in the target's units, which may be of any size
        digits = max(digits, 2 - math.floor(math.log10(spread.mean)))
    return " ± ".join(f"{factor * value:.{digits}f}" for value in spread if value is not None)
