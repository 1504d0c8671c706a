"""`mwgrad compare` ties each result to the content of its files, and makes again what is damaged."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mtl_mwgrad.cli.runs.grid import Cell
from mtl_mwgrad.cli.runs.grid_inputs import changed, input_digests
from mtl_mwgrad.tables.reading.named_files import named_files
from tests.helpers import mwgrad
from tests.processes import forked_run

GRID = """
datasets:
  t: {data: {class_path: TableDataModule, init_args: {path: t.csv, targets: {y: regression}}}}
methods:
  quick: {recipe: smooth, model: {num_particles: 2}, trainer: {max_epochs: 1, accelerator: cpu}}
"""
RUNS = Path("runs/grid/runs.json")
FILES = ["photos/a.png", "maps/a.npy", "folder/deep/rows.bin", "origin.ckpt", "encoder/model.safetensors", "more.bin"]


def digests(**arguments):
    data = {"path": "shop.csv", "folder": "folder", "others": ["more.bin"]} | arguments
    model = {"backbone": {"init_args": {"encoder": "encoder"}}}
    configs = [{"data": {"init_args": {"path": "overridden.csv"}}}, {"data": data, "model": model}]
    return input_digests(
        Cell("d", "m", 0, "test", configs, [{"init_from": "origin.ckpt"}]), [Path("out/runs")], named_files
    )


def write(name, text="first"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


@pytest.fixture
def files():
    for name in FILES:
        write(name)
    write("shop.csv", "photo,map,y\nphotos/a.png,,1\nphotos\\a.png,maps/a.npy,2\n")


@pytest.mark.parametrize("name", FILES)
def test_each_file_that_a_run_reads_counts_by_its_content(name, files):
    before, status = digests(), os.stat(name)
    write(name)
    assert digests() == before
    write(name, "other")
    os.utime(name, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert len(changed(before, digests())) == 1


def test_outputs_downloads_code_and_absent_files_change_nothing(files):
    others = ["out/runs/log.txt", "downloads/a", "folder/.hidden", "folder/code.py", "overridden.csv", "photos/b.png"]
    arguments = {"root": "downloads", "here": ".", "above": "..", "output": "out"}
    for name in others:
        write(name)
    before = digests(**arguments)
    for name in others:
        write(name, "other")
    assert digests(**arguments) == before
    shutil.rmtree("photos")
    shutil.rmtree("folder")
    assert changed(before, digests(**arguments)) == []


def test_a_section_in_a_file_of_its_own_is_followed(files):
    write("data.yaml", "{class_path: TableDataModule, init_args: {path: shop.csv}}")
    found = input_digests(Cell("d", "m", 0, "test", [{"data": "data.yaml"}], []), [], named_files)
    assert set(found) == {"data", "data.path", "data.path[photo]", "data.path[map]"}


CODE = {
    "nets/__init__.py": "",
    "nets/trunks.py": "import torch, os\nfrom . import blocks\ndef make():\n    import late\nraise SystemExit",
    "nets/blocks.py": "from .plain.deep.sizes import WIDTH\nimport importlib\nimportlib.import_module('by_name')",
    "nets/plain/deep/sizes.py": "import nets.trunks\nWIDTH = 1",
    "late.py": "",
    "by_name.py": "",
    "folder_only/losses.py": "",
    "hooks.py": "def broken(",
    "elsewhere/own_rows.py": "",
}
OTHER_CODE = ["nets/unused.py", "shop.py", "site-packages/library.py"]


@pytest.mark.parametrize("name", [*CODE, *OTHER_CODE])
def test_the_modules_that_a_run_imports_count_and_no_others(name, files, monkeypatch):
    for file, text in (CODE | dict.fromkeys(OTHER_CODE, "")).items():
        write(file, text)
    monkeypatch.syspath_prepend(Path("elsewhere").absolute())
    monkeypatch.syspath_prepend(Path("site-packages").absolute())
    config = {
        "model": {"trunk": "nets.trunks.make", "backbone": "library.Net", "losses": {"l": "folder_only.losses.both"}},
        "data": {"class_path": "own_rows.Rows", "init_args": {"path": "shop.csv"}},
        "trainer": {"callbacks": [{"class_path": "hooks.Hook"}]},
    }
    cell = Cell("d", "m", 0, "test", [config], [])
    before = input_digests(cell, [], named_files)
    write(name, "EDITED = True")
    assert len(changed(before, input_digests(cell, [], named_files))) == (name in CODE)


def test_a_run_is_made_anew_when_its_trunk_has_changed(monkeypatch):
    stand_in = SimpleNamespace(run=forked_run)
    monkeypatch.setattr("mtl_mwgrad.cli.commands.compare.subprocess", stand_in)
    write("grid.yaml", GRID.replace("smooth, model: {", "none, model: {trunk: edited_trunk.make, feature_dim: 2, "))
    write_table()
    figures = []
    for activation in ("Tanh", "Tanh", "Sigmoid"):
        layers = f"nn.Linear(in_features, 2), nn.{activation}()"
        write("edited_trunk.py", f"from torch import nn\ndef make(in_features): return nn.Sequential({layers})")
        mwgrad("compare", "--config", "grid.yaml")
        figures.append(rmse())
    assert figures[0] == figures[1] != figures[2]
    assert len(list(Path("runs/grid/runs").iterdir())) == 2


def write_table(scale=1):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["x", "y"])
    frame.assign(y=scale * frame.y).to_csv("t.csv", index=False)


@pytest.fixture
def compare(monkeypatch):
    """Runs the grid, and says for each run that it starts whether that resumes."""

    def run(*flags, meanwhile=lambda: None):
        resumes = []

        def in_this_process(command, **_):
            resumes.append("--ckpt_path" in command)
            mwgrad(*command[3:])
            meanwhile()
            return subprocess.CompletedProcess(command, 0)

        stand_in = SimpleNamespace(run=in_this_process)
        monkeypatch.setattr("mtl_mwgrad.cli.commands.compare.subprocess", stand_in)
        mwgrad("compare", "--config", "grid.yaml", *flags)
        return resumes

    write("grid.yaml", GRID)
    write_table()
    return run


def rmse():
    return pd.read_csv("runs/grid/table.csv").rmse_mean[0]


def test_a_corrected_table_is_trained_anew_with_its_runs_alone(compare, capsys):
    compare("--single_task")
    before = rmse()
    write_table()
    assert compare("--single_task") == []
    write_table(1000)
    compare("--report_only")
    assert "No run has finished" in capsys.readouterr().out
    assert compare("--single_task") == [False, False]
    assert rmse() > 100 * before
    Path("t.csv").unlink()
    assert compare("--single_task") == []


def test_a_result_without_digests_counts_and_adopts_todays(compare):
    compare()
    (run,) = json.loads(RUNS.read_text())
    del run["inputs"]
    RUNS.write_text(json.dumps([run]))
    assert compare() == []
    write_table(1000)
    assert compare() == [False]


def test_a_run_whose_table_changed_meanwhile_is_not_kept(compare, capsys):
    with pytest.raises(SystemExit):
        compare(meanwhile=lambda: write_table(1000))
    assert "data.path changed during" in capsys.readouterr().err
    write_table()
    assert compare() == [False]


@pytest.mark.parametrize("name", ["runs.json", "last.ckpt", "best.ckpt", "config.yaml", "training.json"])
def test_what_is_damaged_is_set_aside_and_made_again(name, compare):
    compare()
    before, (path,) = rmse(), Path("runs").rglob(name)
    content = path.read_bytes()
    RUNS.unlink()
    middle = len(content) // 2
    path.write_bytes(content[:middle] + bytes(512) + content[middle + 512 :])
    assert compare() == [name == "runs.json"]
    assert rmse() == before
    assert len(list(Path("runs").rglob("*.unusable1"))) == 1
