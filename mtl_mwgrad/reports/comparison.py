"""Many runs as one table: the mean and standard deviation over their seeds."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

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

#: One finished run, as `runs.json` holds it: its `dataset`, its `method`, and per task its figures under `tasks`.
#: If each task was also trained by itself, those figures are under `alone`.
RunResult: TypeAlias = Mapping[str, Any]
_Cell: TypeAlias = str | float | None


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


def summarise(results: Sequence[RunResult]) -> list[Row]:
    """A row for each data set and method, over their runs with different seeds."""
    groups: dict[tuple[str, str], list[RunResult]] = {}
    for result in results:
        groups.setdefault((result["dataset"], result["method"]), []).append(result)
    rows = []
    for (dataset, method), runs in groups.items():
        tasks = {task: _spreads_of_task(runs, task) for task in runs[0]["tasks"]}
        seconds = _spread(run.get("seconds_per_epoch") for run in runs)
        rows.append(Row(dataset, method, len(runs), tasks, seconds.mean if seconds else None, _sharing(runs)))
    return rows


def _spreads_of_task(runs: Sequence[RunResult], task: str) -> dict[str, Spread]:
    """Those of the `SHOWN` figures that the task has, or else its loss."""
    figures = runs[0]["tasks"][task]
    keys = [key for key in SHOWN if key in figures]
    if "auroc" in keys and skill_key(figures) != "auroc":  # it is shown only where it is the task's main figure
        keys.remove("auroc")
    spreads = {key: _spread(run["tasks"][task].get(key) for run in runs) for key in keys or ["loss"]}
    return {key: spread for key, spread in spreads.items() if spread is not None}


def _sharing(runs: Sequence[RunResult]) -> Sharing | None:
    paired = [run for run in runs if "alone" in run]
    if not paired:
        return None
    tasks = {}
    changes_per_task = []
    for task, figures in paired[0]["tasks"].items():
        key = compared_figure(figures)
        joint = _spread(run["tasks"][task].get(key) for run in paired)
        alone = _spread(run["alone"][task].get(key) for run in paired)
        changes = [relative_change(run["tasks"][task], run["alone"][task]) for run in paired]
        # A task counts for all seeds or for none, so that each seed's Δm is a mean over the same tasks.
        if None in changes:
            tasks[task] = TaskSharing(key, joint, alone, change=None)
        else:
            tasks[task] = TaskSharing(key, joint, alone, _spread(changes))
            changes_per_task.append(changes)
    delta_m_per_seed = map(statistics.mean, zip(*changes_per_task, strict=True))
    return Sharing(len(paired), _spread(delta_m_per_seed), tasks)


def by_dataset(rows: Sequence[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.dataset, []).append(row)
    return groups


def figure_keys(rows: Sequence[Row]) -> list[str]:
    """The figures that any task of the `rows` has, in the order in which they first appear."""
    keys: list[str] = []
    for row in rows:
        for figures in row.tasks.values():
            keys += [key for key in figures if key not in keys]
    return keys


def to_markdown(rows: Sequence[Row], about: str) -> str:
    lines = [f"{about}. Mean ± standard deviation over the seeds."]
    for dataset, methods in by_dataset(rows).items():
        tasks = list(methods[0].tasks)
        lines += ["", f"**{escaped(dataset)}** ({' / '.join(map(escaped, tasks))})", ""]
        lines += _methods_table(methods, tasks)
        for row in methods:
            if row.sharing:
                lines += ["", _verdict(row.method, row.sharing), "", *_sharing_table(row.sharing)]
    return "\n".join(lines) + "\n"


def _methods_table(methods: Sequence[Row], tasks: Sequence[str]) -> list[str]:
    """A row for each method and a column for each figure. A cell holds that figure for all `tasks`."""
    keys = figure_keys(methods)
    body = []
    for row in methods:
        cells = [escaped(row.method), str(row.seeds)]
        for key in keys:
            per_task = [_written(key, row.tasks.get(task, {}).get(key)) for task in tasks]
            cells.append(" / ".join(per_task))
        body.append([*cells, f"{row.seconds_per_epoch or 0:.1f}"])
    return _markdown_table(["method", "seeds", *map(title, keys), "s/epoch"], body)


def _verdict(method: str, sharing: Sharing) -> str:
    """In words, whether sharing helps and which tasks lose by it."""
    losses = {}
    left_out = []
    for name, task in sharing.tasks.items():
        if task.change is None:
            left_out.append(escaped(name))
        elif task.change.mean > 0:
            losses[escaped(name)] = task.change
    losers = sorted(losses, key=lambda name: -losses[name].mean)
    unclear = [name for name in losers if losses[name].mean < (losses[name].std or 0)]

    seeds = "1 seed" if sharing.seeds == 1 else f"{sharing.seeds} seeds"
    verdict = f"{escaped(method)}: Δm (%) is {_percent(sharing.delta_m)} over {seeds}. Below zero, sharing helps. "
    verdict += f"Tasks that lose by sharing: {listed(losers)}."
    if unclear:
        verdict += f" The loss is smaller than its spread over the seeds for: {listed(unclear)}."
    if left_out:
        verdict += f" Left out, because the figure is undefined or zero: {listed(left_out)}."
    return verdict


def _sharing_table(sharing: Sharing) -> list[str]:
    body = []
    for name, task in sharing.tasks.items():
        together = _written(task.figure, task.joint)
        alone = _written(task.figure, task.alone)
        body.append([escaped(name), title(task.figure), together, alone, _percent(task.change)])
    return _markdown_table(["task", "figure", "together", "alone", "Δ (%)"], body)


def _markdown_table(header: list[str], body: list[list[str]]) -> list[str]:
    rule = ["---"] * len(header)
    return [f"| {' | '.join(cells)} |" for cells in (header, rule, *body)]


def to_csv(rows: Sequence[Row]) -> str:
    """A line for each data set, method and task."""
    keys = figure_keys(rows)
    has_sharing = any(row.sharing for row in rows)
    header = ["dataset", "method", "task", "seeds"]
    for key in keys:
        header += [f"{key}_mean", f"{key}_std"]
    header.append("seconds_per_epoch")
    if has_sharing:
        header += SHARING_COLUMNS

    lines: list[Sequence[_Cell]] = [header]
    for row in rows:
        for task, figures in row.tasks.items():
            cells: list[_Cell] = [row.dataset, row.method, task, row.seeds]
            for key in keys:
                cells += _two_cells(figures.get(key))
            cells.append(row.seconds_per_epoch)
            if has_sharing:
                cells += _sharing_cells(row.sharing, task)
            lines.append([float(f"{cell:.6g}") if isinstance(cell, float) else cell for cell in cells])
    return csv_text(lines)


def _sharing_cells(sharing: Sharing | None, name: str) -> list[_Cell]:
    if sharing is None:
        return [None] * len(SHARING_COLUMNS)
    task = sharing.tasks[name]
    return [*_two_cells(sharing.delta_m), *_two_cells(task.change), *_two_cells(task.alone), task.figure]


def _two_cells(spread: Spread | None) -> list[_Cell]:
    return [None, None] if spread is None else [spread.mean, spread.std]


def title(key: str) -> str:
    return "accuracy (%)" if key == "accuracy" else TITLES.get(key, key)


def shown_factor(key: str) -> int:
    """What a figure is multiplied by when it is shown: accuracy is given in percent."""
    return 100 if key == "accuracy" else 1


def _spread(values: Iterable[float | None]) -> Spread | None:
    """The spread of those `values` that are known, or None if none is."""
    known = [value for value in values if value is not None]
    if not known:
        return None
    return Spread(statistics.mean(known), statistics.stdev(known) if len(known) > 1 else None)


def _percent(spread: Spread | None) -> str:
    if spread is None:
        return "-"
    if spread.std is None:
        return f"{spread.mean:+.2f}"
    return f"{spread.mean:+.2f} ± {spread.std:.2f}"


def _written(key: str, spread: Spread | None) -> str:
    if spread is None:
        return "-"
    digits = 2 if key == "accuracy" else 3
    if key == "rmse" and spread.mean > 0:  # it is in the target's units, which may be of any size
        digits = max(digits, 2 - math.floor(math.log10(spread.mean)))
    return " ± ".join(f"{shown_factor(key) * value:.{digits}f}" for value in spread if value is not None)
