"""The table and the plot of `table_suite.py`'s runs and `table_baselines.py`'s."""

import json
from pathlib import Path

import pandas as pd

from mtl_mwgrad.reports.canvas import new_figure, save

PEERS = {"lightgbm": "LightGBM", "catboost": "CatBoost", "tabm": "TabM"}


def write_report(folder: Path) -> None:
    runs, baselines = pd.read_json(folder / "runs.json"), json.loads((folder / "baselines.json").read_text())
    ours = runs[runs.variant == "mwgrad"].groupby("table", sort=False)
    scores = runs.pivot_table("score", "table", "variant", sort=False)
    for key, title in PEERS.items():
        scores[title] = [baselines.get(name, {}).get(key, {}).get("test") for name in scores.index]
    scores, kinds = scores.astype(float), ours.kind.first()
    lines = []
    for kind, about in {
        "regression": "Relative error, lower is better",
        "binary": "Mean AUROC, higher is better",
    }.items():
        rows = [
            ["table", "recipe", "MWGraD", "plain ensemble", *PEERS.values(), "coverage", "size", "CPU seconds", "MiB"]
        ]
        for name in kinds.index[kinds == kind]:
            own = ours.get_group(name)
            spread = f" ± {own.score.std():.4f}" if len(own) > 1 else ""
            cut = ["*" if baselines.get(name, {}).get(key, {}).get("cut_short") else "" for key in PEERS]
            peers = [written(scores.loc[name, title]) + mark for title, mark in zip(PEERS.values(), cut, strict=True)]
            cells = [
                name,
                own.recipe.iloc[0],
                written(own.score.mean()) + spread,
                written(scores.ensemble[name]),
                *peers,
            ]
            rows.append(
                [
                    *cells,
                    f"{own.coverage.mean():.1%}",
                    f"{own['size'].mean():.2f}",
                    own.cpu_seconds.max(),
                    own.mib.max(),
                ]
            )
        lines += [f"**{about}**", "", *markdown(rows), ""]
    ratios = (scores.mwgrad / scores.LightGBM)[kinds == "regression"]
    lines += [
        f"Error over LightGBM's: geometric mean {ratios.prod() ** (1 / len(ratios)):.3f}, at most {ratios.max():.3f}.",
        "",
    ]
    for name in scores.index[scores.filter(like="without").notna().any(axis=1)]:
        taken = runs[runs.table == name].groupby("variant", sort=False).score.agg(["mean", "std"])
        rows = [[name, "error", "against the plain ensemble"]]
        rows += [
            [key, f"{mean:.4f} ± {std:.4f}", f"{mean / scores.ensemble[name] - 1:+.1%}"]
            for key, mean, std in taken.itertuples()
        ]
        lines += [*markdown(rows), ""]
    lines += [
        "Test split; mean ± standard deviation over the seeds. A dash was not run, and * was stopped by its time limit."
    ]
    (folder / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    draw(scores, kinds, folder / "plot.png")


def written(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.4f}"


def markdown(rows: list[list]) -> list[str]:
    return ["| " + " | ".join(map(str, row)) + " |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:])]


def draw(scores: pd.DataFrame, kinds: pd.Series, path: Path) -> None:
    figure = new_figure(10, 3.4)
    against = {
        "error over LightGBM's (left is better)": scores[kinds == "regression"].apply(
            lambda own: own / own.LightGBM, axis=1
        ),
        "AUROC less LightGBM's (right is better)": scores[kinds == "binary"].apply(
            lambda own: own - own.LightGBM, axis=1
        ),
    }
    styles = {
        "mwgrad": ("MWGraD", "o"),
        "ensemble": ("plain ensemble", "x"),
        "CatBoost": ("CatBoost", "s"),
        "TabM": ("TabM", "^"),
    }
    for axes, (title, table), level in zip(figure.subplots(1, 2), against.items(), (1, 0), strict=True):
        axes.axvline(level, color="0.4", linestyle="--")
        for key, (label, marker) in styles.items():
            axes.plot(table[key], table.index, marker, label=label, fillstyle="full" if key == "mwgrad" else "none")
        axes.set_xlabel(title)
        axes.invert_yaxis()
        axes.grid(alpha=0.3)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save(figure, path, dpi=90)
