"""`mwgrad compare --single_task`: does sharing help?"""

import csv
import json
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from torch.testing import assert_close

from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.cli.runs.grid import grid_cells
from mtl_mwgrad.reports import comparison
from tests.helpers import PLANTS, checkpoint, mwgrad


def test_one_command_compares_a_tables_tasks_with_each_alone(monkeypatch, capsys):
    def in_this_process(command, **_):
        mwgrad(*command[3:], "--recipe", "noisy", "--model.num_particles", 2)
        return subprocess.CompletedProcess(command, 0)

    stand_in = SimpleNamespace(run=in_this_process)
    monkeypatch.setattr("mtl_mwgrad.cli.commands.compare.subprocess", stand_in)
    pd.read_csv(PLANTS).head(100).to_csv("plants.csv", index=False)
    command = ["compare", "--single_task", "--seeds", 0, "--trainer.max_epochs", 2, "--data.path", "plants.csv"]
    mwgrad(*command, "--data.targets", "{height: regression, habit: classification}")
    assert "3 of 3 runs" in capsys.readouterr().out

    runs = {run["method"].split()[0]: run for run in json.loads(Path("runs/plants/runs.json").read_text())}
    assert [runs[name]["weights"] for name in ("height", "habit")] == [[1, 0], [0, 1]]
    assert len({run["steps"] for run in runs.values()}) == 1
    folders = Path("runs/plants/runs").glob("*/*/version_0")
    first, *others = (encoder_state.only(checkpoint(folder)["state_dict"]) for folder in folders)
    assert first
    assert_close(others, [first] * 2, rtol=0, atol=0)  # the same columns, scales and split

    joint, height, habit = runs["default"]["tasks"], runs["height"]["tasks"]["height"], runs["habit"]["tasks"]["habit"]
    changes = [joint["height"]["rmse"] / height["rmse"] - 1, 1 - joint["habit"]["accuracy"] / habit["accuracy"]]
    row = next(csv.DictReader(Path("runs/plants/table.csv").read_text().splitlines()))
    assert float(row["delta_m"]) == pytest.approx(50 * sum(changes), rel=1e-5)
    assert changes[0] != 0


def test_methods_share_their_runs_alone_unless_they_differ_in_their_networks_or_training():
    methods = {
        "default": [],
        "famo": {"model": {"weighting": "FAMO", "priorities": {"a": 2}}},
        "longer": {"model": {"weighting": "FAMO"}, "trainer": {"max_epochs": 9}},
        "plain": "ensemble",
        "nested": {"model": {"init_args": {"estimator": "SVGD"}}},
    }
    grid = {"datasets": ["quickstart"], "settings": {"model": {"estimator": "SVGD"}}, "methods": methods}
    default, famo, longer, plain, nested = (cell.alone("a", ["a", "b"]) for cell in grid_cells(grid, Path("grid.yaml")))
    assert default == famo == plain == nested
    assert grid["settings"] in default.configs
    assert longer.name != default.name
    assert {"trainer": {"max_epochs": 9}} in longer.configs


def test_delta_m_is_paired_by_seed_and_the_losers_are_named():
    def figures(error, accuracy):
        return {"size": {"rmse": error, "r2": 0.5}, "kind": {"accuracy": accuracy}, "rare": {"auroc": None}}

    about = {"dataset": "d", "method": "m"}
    rows = comparison.summarise(
        [
            about | {"tasks": figures(1.1, 0.6), "alone": figures(1.0, 0.5)},  # +10% and -20%
            about | {"tasks": figures(2.4, 0.5), "alone": figures(2.0, 0.5)},  # +20% and 0%
            about | {"tasks": figures(9.0, 0.1)},  # its runs alone have not finished
        ]
    )
    size = next(csv.DictReader(comparison.to_csv(rows).splitlines()))
    found = [float(size[key]) for key in ("delta_m", "delta_m_std", "delta", "alone_mean")]
    assert found == pytest.approx([2.5, 15 / 2**0.5, 15, 1.5], rel=1e-5)
    text = comparison.to_markdown(rows, "")
    assert "+2.50 ± 10.61 over 2 seeds" in text
    assert "lose by sharing: size. Left out, because the figure is undefined or zero: rare." in text


def test_a_small_error_keeps_three_digits():
    runs = [{"dataset": "d", "method": "m", "tasks": {"energy": {"rmse": error}}} for error in (0.000412, 0.000416)]
    assert "| 0.000414 ± 0.000003 |" in comparison.to_markdown(comparison.summarise(runs), "")
