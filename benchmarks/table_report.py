"""The table and the plot of `table_suite.py`'s runs and `table_baselines.py`'s."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from mtl_mwgrad.reports.canvas import new_figure, save

PEERS = {"lightgbm": "LightGBM", "catboost": "CatBoost", "tabm": "TabM"}
TITLES = {"regression": "Relative error, lower is better", "binary": "Mean AUROC, higher is better"}


def write_report(folder: Path) -> None:
    runs, baselines = pd.read_json(folder / "runs.json"), json.loads((folder / "baselines.json").read_text())
    ours = runs[runs.variant == "mwgrad"].sort_values("collection", kind="stable")
    for key, title in PEERS.items():  # on the split of each run
        ours[title] = [baselines.get(split, {}).get(key, {}).get("test", np.nan) for split in ours.split]
    ours["against"] = np.where(ours.kind == "binary", ours.score - ours.LightGBM, ours.score / ours.LightGBM)
    tables = ours.groupby("table", sort=False)
    summary = tables[["score", *PEERS.values(), "coverage", "size"]].mean().join(tables[["collection", "kind"]].first())
    summary["ensemble"] = runs[runs.variant == "ensemble"].groupby("table").score.mean()
    summary["against"] = [
        group.against.mean() if group.kind.iloc[0] == "binary" else geometric_mean(group.against) for _, group in tables
    ]

    lines = []
    for kind, title in TITLES.items():
        header = ["table", "collection", "runs", "recipe", "MWGraD", "plain ensemble", *PEERS.values()]
        rows = [[*header, "against LightGBM", "coverage", "size", "CPU seconds"]]
        rows += [
            table_row(name, row, tables.get_group(name), baselines.get(name, {}))
            for name, row in summary[summary.kind == kind].iterrows()
        ]
        lines += [f"**{title}**", "", *markdown(rows), ""]

    numeric = summary[summary.kind == "regression"]
    rows = [["error over LightGBM's", "tables", "geometric mean", "largest", "tables below 1"]]
    for name, group in [*numeric.groupby("collection"), ("all", numeric)]:
        ratios = group.against
        rows.append([name, len(ratios), f"{geometric_mean(ratios):.3f}", f"{ratios.max():.3f}", (ratios < 1).sum()])
    lines += [*markdown(rows), ""]

    for name in runs.table[runs.variant.str.startswith("without")].unique():
        variants = runs[runs.table == name].groupby("variant", sort=False).score.agg(["mean", "std"])
        rows = [[name, "error", "against the plain ensemble"]]
        rows += [
            [variant, f"{mean:.4f} ± {std:.4f}", f"{mean / summary.ensemble[name] - 1:+.1%}"]
            for variant, mean, std in variants.itertuples()
        ]
        lines += [*markdown(rows), ""]
    lines += [
        "Test split; mean ± standard deviation over the runs. A dash was not run, and * was stopped by its time limit."
    ]
    (folder / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    draw(summary, folder / "plot.png")  # the docs show it as docs/images/tables.png


def table_row(name: str, summary: pd.Series, runs: pd.DataFrame, baselines: dict) -> list:
    picks = runs.recipe + np.where(runs.log_targets > 0, " + log", "") + np.where(runs.scales_inputs, " + scales", "")
    picks += np.where(runs.reindex(columns=["components"]).components > 0, " + components", "")
    return [
        name,
        summary.collection,
        len(runs),
        ", ".join(picks.unique()),
        written(summary.score) + (f" ± {runs.score.std():.4f}" if len(runs) > 1 else ""),
        written(summary.ensemble),
        *(written(summary[title]) + "*" * baselines.get(key, {}).get("cut_short", 0) for key, title in PEERS.items()),
        written(summary.against, "+.4f" if summary.kind == "binary" else ".3f"),
        written(summary.coverage, ".1%"),
        written(summary["size"], ".2f"),
        runs.cpu_seconds.max(),
    ]


def geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean(skipna=False)))


def written(value: float, form: str = ".4f") -> str:
    return "-" if pd.isna(value) else format(value, form)


def markdown(rows: list[list]) -> list[str]:
    return ["| " + " | ".join(map(str, row)) + " |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])]


def draw(summary: pd.DataFrame, path: Path) -> None:
    figure = new_figure(10, 4.4)
    numeric, binary = (summary[summary.kind == kind] for kind in TITLES)
    others = {"ensemble": ("plain ensemble", "x"), "CatBoost": ("CatBoost", "s"), "TabM": ("TabM", "^")}
    panels = [
        ("error over LightGBM's (left is better)", numeric, numeric[list(others)].div(numeric.LightGBM, axis=0), 1),
        ("AUROC less LightGBM's (right is better)", binary, binary[list(others)].sub(binary.LightGBM, axis=0), 0),
    ]
    for axes, (title, tables, against, level) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.axvline(level, color="0.4", linestyle="--")
        axes.plot(tables.against, tables.index, "o", label="MWGraD")
        for key, (label, marker) in others.items():
            axes.plot(against[key], tables.index, marker, label=label, fillstyle="none")
        axes.set_xlabel(title)
        axes.invert_yaxis()
        axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save(figure, path, dpi=90)
