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
    tasks, weights = report["tasks"], dict(zip(report["tasks"], report["weights"], strict=True))
    all_keys = dict.fromkeys(key for figures in tasks.values() for key in figures)
    keys = [key for key in all_keys if key not in ("loss", "labels", *_COVERAGES)]
    if any("loss" in figures and figures.keys() <= {"loss", "labels", *_COVERAGES} for figures in tasks.values()):
        keys.append("loss")
    keys += [key for key in _COVERAGES if key in all_keys]

    def cells(figures: Mapping[str, Any]) -> list[str]:
        return [formatted(key, figures[key]) if key in figures else "-" for key in keys]

    names = (best_first(tasks) if len(tasks) > MANY_TASKS else []) or list(tasks)
    is_cut = len(tasks) > MANY_TASKS and len(names) > 2 * SHOWN
    names = [*names[:SHOWN], *names[-SHOWN:]] if is_cut else names
    rows = [[name, *cells(tasks[name]), f"{tasks[name]['labels']:,}", f"{weights[name]:.3f}"] for name in names]
    if is_cut:
        rows.insert(SHOWN, ["..."] + [""] * (len(keys) + 2))
    if len(tasks) > 1:
        rows.append(["mean", *cells(means(tasks)), "", ""])
    header = ["task", *(TITLES.get(key, key) for key in keys), "labels", "weight"]
    title = f"Ensemble on {report['examples']:,} {report['split']} examples"
    return "\n\n".join(
        filter(None, [title, aligned([header, *rows]), "\n".join(_notes(report, names)), _front(report)])
    )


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
    positive, worst = report.get("positive_classes", {}), report.get("worst_covered_classes", {})
    if classes := [f"{positive[name]!r} for {name}" for name in shown if name in positive]:
        yield f"AP and F1 describe the positive class: {listed(classes, MANY_TASKS)}."
    if any(report["tasks"][name].get("coverage") is not None for name in shown):
        yield f"Coverage is how often the {REPORTED_COVERAGE:.0%} intervals and sets hold the label."
    if classes := [
        f"{worst[name]['name']!r} for {name} ({worst[name]['labels']:,} of its labels)"
        for name in shown
        if name in worst and report["tasks"][name]["worst_class_coverage"] < REPORTED_COVERAGE
    ]:
        yield f"The class that is covered worst: {listed(classes, MANY_TASKS)}."
    if len(report["tasks"]) > MANY_TASKS:
        yield f"These are the best and the worst of {len(report['tasks']):,} tasks. metrics.json has them all."


def best_first(tasks: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The tasks whose figure is defined. One that has only a loss goes by that."""
    values = {name: figures.get(skill_key(figures) or "loss") for name, figures in tasks.items()}
    defined = {name: value if skill_key(tasks[name]) else -value for name, value in values.items() if value is not None}
    return sorted(defined, key=defined.__getitem__, reverse=True)


def formatted(key: str, value: float | None) -> str:
    if value is None:
        return "undefined"
    if key.endswith("accuracy") or key in _COVERAGES:
        return f"{value:.2%}"
    return f"{value:.4f}" if 1e-3 <= abs(value) < 10 or not value else f"{value:.5g}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )
