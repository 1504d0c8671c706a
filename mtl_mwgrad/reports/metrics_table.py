"""The table of a test's figures, as text."""

from collections.abc import Mapping, Sequence
from typing import Any

TITLES = {
    "particle_accuracy": "single particle",
    "nll": "NLL",
    "ece": "ECE",
    "brier": "Brier",
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
}


def metrics_table(report: Mapping[str, Any]) -> str:
    """One row per task, from what `metrics.json` holds."""
    tasks = report["tasks"]
    keys = list(dict.fromkeys(key for own in tasks.values() for key in own if key not in ("loss", "labels")))
    if any(own.keys() <= {"loss", "labels"} for own in tasks.values()):
        keys.append("loss")
    rows = [["task", *(TITLES.get(key, key) for key in keys), "labels", "weight"]]
    for (name, own), weight in zip(tasks.items(), report["weights"], strict=True):
        rows.append([name, *(formatted(key, own.get(key)) for key in keys), f"{own['labels']:,}", f"{weight:.3f}"])
    return f"Ensemble on {report['examples']:,} {report['split']} examples\n\n{aligned(rows)}"


def formatted(key: str, value: float | None) -> str:
    if value is None:
        return "-"
    if key.endswith("accuracy"):
        return f"{value:.2%}"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 10 else f"{value:.5g}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )
