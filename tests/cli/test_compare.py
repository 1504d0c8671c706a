import csv
import json
import signal
import statistics
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from mtl_mwgrad.cli.commands import compare
from mtl_mwgrad.cli.runs.grid import grid_cells
from mtl_mwgrad.cli.runs.grid_results import Results
from mtl_mwgrad.cli.settings.config_files import read_config
from tests.helpers import ROOT, mwgrad
from tests.processes import forked_run

GRID = """
datasets: [quickstart]
methods:
  broken: {model: {num_particles: 0}}
  control: methods/ensemble.yaml
seeds: [0, 1]
settings:
  model: {trunk: LeNet, num_particles: 2}
  data: {init_args: {train_size: 32, val_size: 16, test_size: 64}}
  trainer: {max_epochs: 1}
"""


def read_grid(path):
    return grid_cells(read_config(path), path)


def test_a_grid_survives_failures_and_skips_what_is_finished(capfd, monkeypatch):
    forking = SimpleNamespace(run=forked_run)
    monkeypatch.setattr("mtl_mwgrad.cli.commands.compare.subprocess", forking)
    Path("grid.yaml").write_text(GRID)
    with pytest.raises(SystemExit):
        mwgrad("compare", "--config", "grid.yaml", "--output", "out", "--jobs", 2)
    errors = capfd.readouterr().err  # the runs' own standard error, which also announces their downloads, is in it
    assert errors.count("error: num_particles must be") == 2
    assert "2 of 4 runs failed" in errors
    nlls = [run["tasks"]["top_left"]["nll"] for run in json.loads(Path("out/runs.json").read_text())]
    row = next(csv.DictReader(Path("out/table.csv").read_text().splitlines()))
    expected = statistics.mean(nlls), statistics.stdev(nlls)
    assert (float(row["nll_mean"]), float(row["nll_std"])) == pytest.approx(expected, rel=1e-5)
    assert "{:.3f} ± {:.3f}".format(*expected) in Path("out/table.md").read_text(encoding="utf-8")
    assert Path("out/plot.png").exists()

    Path("out/results").mkdir()  # as earlier releases kept them
    for run in json.loads(Path("out/runs.json").read_text()):
        Path(f"out/results/{run['seed']}.json").write_text(json.dumps(run))
    Path("out/runs.json").unlink()
    Path("grid.yaml").write_text(GRID.replace("  broken: {model: {num_particles: 0}}\n", ""))
    mwgrad("compare", "--config", "grid.yaml", "--output", "out")
    assert capfd.readouterr().out.lstrip().startswith("2 of 2 runs")

    Path("grid.yaml").write_text(GRID.replace("max_epochs: 1", "max_epochs: 2"))
    mwgrad("compare", "--config", "grid.yaml", "--output", "out", "--report_only")
    assert "No run has finished" in capfd.readouterr().out


def test_ctrl_c_is_no_failure_and_starts_no_further_run(monkeypatch, capsys):
    started = []

    def interrupted_run(cell, *_):
        started.append(cell)
        time.sleep(0.1)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.5)  # a real run writes its checkpoint first
        raise ChildProcessError("exit code 130")

    monkeypatch.setattr("mtl_mwgrad.cli.commands.compare._train", interrupted_run)
    Path("grid.yaml").write_text(GRID)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(SystemExit, match="130"):
            mwgrad("compare", "--config", "grid.yaml")
    finally:
        signal.signal(signal.SIGINT, before)
    assert capsys.readouterr().err.strip() == "Stopping. Repeat the command to go on."
    assert len(started) == 1


@pytest.mark.parametrize("grid", sorted((ROOT / "results").glob("*/grid.yaml")), ids=lambda path: path.parent.name)
def test_the_published_results_belong_to_todays_configs(grid):
    results = Results(grid.parent)
    assert [cell.name for cell in read_grid(grid) if not results.of(cell)] == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "Did you mean seeds"),
        ("[0, 1]", "[0, 0]", "twice"),
        ("quickstart", "quick", "no config quick"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(old, new, message):
    Path("grid.yaml").write_text(GRID.replace(old, new))
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_grid(Path("grid.yaml"))


@pytest.mark.parametrize(
    ("visible", "devices", "expected"),
    [
        (None, "auto", ["0", "1", "2"]),
        (None, 2, ["0,1", "2,3", "0,1"]),
        ("MIG-a,MIG-b", None, ["MIG-a", "MIG-b", "MIG-a"]),
        ("5,3", -1, ["5", "3", "5"]),
        (None, [3], [None] * 3),
    ],
)
def test_each_job_gets_its_own_gpus(visible, devices, expected, monkeypatch):
    monkeypatch.setattr(compare.torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible or "")
    if visible is None:
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    cell = SimpleNamespace(configs=[{"trainer": {"devices": devices}}, {"model": {}}])
    assert [compare._share(cell, job, 3).get("CUDA_VISIBLE_DEVICES") for job in range(3)] == expected
    assert compare._share(cell, 0, 1) == {}
