"""The table of a test's figures, as text."""

from collections.abc import Mapping, Sequence
from typing import Any

from mtl_mwgrad.scoring.figures import MANY_TASKS, means

TITLES = {
    "particle_accuracy": "single particle",
    "nll": "NLL",
    "ece": "ECE",
    "brier": "Brier",
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
    "auroc": "AUROC",
    "average_precision": "AP",
    "f1": "F1",
    "miou": "mIoU",
}
#: Figures for which more is better and 1 is best, so that tasks compare.
_SKILLS = ("auroc", "accuracy", "miou", "r2")
#: Of many tasks, the table shows this many at each end.
SHOWN = 5


def metrics_table(report: Mapping[str, Any]) -> str:
    """One row per task and one for their mean, from what `metrics.json` holds."""
    tasks, weights = report["tasks"], dict(zip(report["tasks"], report["weights"], strict=True))
    keys = list(dict.fromkeys(key for own in tasks.values() for key in own if key not in ("loss", "labels")))
    if any("loss" in own and own.keys() <= {"loss", "labels"} for own in tasks.values()):
        keys.append("loss")

    def cells(figures: Mapping[str, Any]) -> list[str]:
        return [formatted(key, figures[key]) if key in figures else "-" for key in keys]

    rows = {name: [name, *cells(own), f"{own['labels']:,}", f"{weights[name]:.3f}"] for name, own in tasks.items()}
    shown, note = list(rows.values()), ""
    if len(tasks) > MANY_TASKS:
        ranked = [rows[name] for name in best_first(tasks)] or shown
        shown = (
            ranked
            if len(ranked) <= 2 * SHOWN
            else [*ranked[:SHOWN], ["..."] + [""] * (len(keys) + 2), *ranked[-SHOWN:]]
        )
        note = f"\n\nThese are the best and the worst of {len(tasks):,} tasks. metrics.json has them all."
    header = ["task", *(TITLES.get(key, key) for key in keys), "labels", "weight"]
    mean = [["mean", *cells(means(tasks)), "", ""]] if len(tasks) > 1 else []
    return f"Ensemble on {report['examples']:,} {report['split']} examples\n\n{aligned([header, *shown, *mean])}{note}"


def skill_key(figures: Mapping[str, Any]) -> str | None:
    """The one figure to show a task by."""
    return next((key for key in figures if key in _SKILLS), None)


def best_first(tasks: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The tasks whose figure is defined. One that has only a loss goes by that."""
    values = {name: own.get(skill_key(own) or "loss") for name, own in tasks.items()}
    defined = {name: value if skill_key(tasks[name]) else -value for name, value in values.items() if value is not None}
    return sorted(defined, key=defined.__getitem__, reverse=True)


def formatted(key: str, value: float | None) -> str:
    if value is None:
        return "undefined"
    if key.endswith("accuracy"):
        return f"{value:.2%}"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 10 or not value else f"{value:.5g}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )
