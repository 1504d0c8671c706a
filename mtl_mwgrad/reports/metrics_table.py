"""The table of a test's figures, as text."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from mtl_mwgrad.checks import listed
from mtl_mwgrad.flow.priorities import FRONT_NOTE
from mtl_mwgrad.scoring.coverage import REPORTED_COVERAGE
from mtl_mwgrad.scoring.figures import MANY_TASKS, front_figures, means, skill_key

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
    "worst_class_coverage": "worst class",
}
_COVERAGES = ("coverage", "worst_class_coverage")
#: Of many tasks, the table shows this many at each end.
SHOWN = 5


def metrics_table(report: Mapping[str, Any]) -> str:
    """One row per task and one for their mean, from what `metrics.json` holds."""
    tasks = report["tasks"]
    weights = dict(zip(tasks, report["weights"], strict=True))
    keys = _columns(tasks)

    names = list(tasks)
    is_cut = False
    if len(tasks) > MANY_TASKS:
        names = best_first(tasks) or names
        is_cut = len(names) > 2 * SHOWN
    if is_cut:
        names = names[:SHOWN] + names[-SHOWN:]

    rows = [[name, *_cells(tasks[name], keys), f"{tasks[name]['labels']:,}", f"{weights[name]:.3f}"] for name in names]
    if is_cut:
        rows.insert(SHOWN, ["..."] + [""] * (len(keys) + 2))
    if len(tasks) > 1:
        rows.append(["mean", *_cells(means(tasks), keys), "", ""])
    header = ["task", *(TITLES.get(key, key) for key in keys), "labels", "weight"]
    paragraphs = [
        f"Ensemble on {report['examples']:,} {report['split']} examples",
        aligned([header, *rows]),
        "\n".join(_notes(report, names)),
        _front(report),
    ]
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def _columns(tasks: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The figures to show: the tasks' metrics, then the loss if some task has no metric, then the coverages."""
    no_metrics = {"loss", "labels", *_COVERAGES}
    all_keys: dict[str, Any] = {}
    for figures in tasks.values():
        all_keys.update(figures)
    keys = [key for key in all_keys if key not in no_metrics]
    if any("loss" in figures and figures.keys() <= no_metrics for figures in tasks.values()):
        keys.append("loss")
    return keys + [key for key in _COVERAGES if key in all_keys]


def _cells(figures: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    return [formatted(key, figures[key]) if key in figures else "-" for key in keys]


def _front(report: Mapping[str, Any]) -> str:
    """A row per particle, if each has its own priorities."""
    if "particles" not in report:
        return ""
    keys = list(front_figures(report["particles"]).items())[:MANY_TASKS]
    rows = [["particle", "weights", *(f"{name} {TITLES.get(key, key)}" for name, key in keys), ""]]
    for index, particle in enumerate(report["particles"]):
        weights = " / ".join(f"{weight:.2f}" for weight in particle["weights"][:MANY_TASKS])
        figures = [formatted(key, particle["tasks"][name][key]) for name, key in keys]
        rows.append([str(index), weights, *figures, "dominated" if particle["dominated"] else ""])
    return f"{aligned(rows)}\n\n{FRONT_NOTE}"


def _notes(report: Mapping[str, Any], shown: list[str]) -> Iterator[str]:
    """Sentences that explain the figures of the `shown` tasks."""
    tasks = report["tasks"]
    positive = report.get("positive_classes", {})
    positive_classes = [f"{positive[name]!r} for {name}" for name in shown if name in positive]
    if positive_classes:
        yield f"AP and F1 describe the positive class: {listed(positive_classes, MANY_TASKS)}."
    if any(tasks[name].get("coverage") is not None for name in shown):
        yield f"Coverage is how often the {REPORTED_COVERAGE:.0%} intervals and sets hold the label."
    worst = report.get("worst_covered_classes", {})
    badly_covered = []
    for name in shown:
        if name in worst and tasks[name]["worst_class_coverage"] < REPORTED_COVERAGE:
            badly_covered.append(f"{worst[name]['name']!r} for {name} ({worst[name]['labels']:,} of its labels)")
    if badly_covered:
        yield f"The class that is covered worst: {listed(badly_covered, MANY_TASKS)}."
    if len(tasks) > MANY_TASKS:
        yield f"These are the best and the worst of {len(tasks):,} tasks. metrics.json has them all."


def best_first(tasks: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The tasks from the best main figure to the worst, without those whose figure is undefined.

    A task that has only a loss is ranked by that.
    """
    merits = {}
    for name, figures in tasks.items():
        key = skill_key(figures)
        value = figures.get(key or "loss")
        if value is not None:
            merits[name] = value if key else -value
    return sorted(merits, key=lambda name: merits[name], reverse=True)


def formatted(key: str, value: float | None) -> str:
    if value is None:
        return "undefined"
    if key.endswith("accuracy") or key in _COVERAGES:
        return f"{value:.2%}"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 10 or not value else f"{value:.5g}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The rows as lines of text, with the first column aligned to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)
