"""The examples and the docs' Python run, and the docs' links lead somewhere."""

import json
import re
import runpy

import pytest

from tests.helpers import ROOT, mwgrad, newest_run

PAGES = [ROOT / "README.md", ROOT / "datasets" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_pages_python_runs(page, tmp_path):
    """`best.ckpt` stands for a model of the plants example."""
    (tmp_path / "best.ckpt").symlink_to(ROOT / "tests/fixtures/format_1/table/checkpoints/last.ckpt")
    if "model.pt2" in "".join(blocks(page)):
        mwgrad("export", "--ckpt_path", "best.ckpt")
    names = {"__name__": "__main__"}
    exec("\n".join(blocks(page)), names)
    assert len(names) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_own_model_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_model.py"), run_name="__main__")
    assert float(re.search(r"mass: (\d+) ±", capsys.readouterr().out)[1]) == pytest.approx(4500, abs=100)


def test_the_sampling_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "sampling.py"), run_name="__main__")
    x, y = map(float, re.search(r"mean: (\S+) (\S+)", capsys.readouterr().out).groups())
    assert max(x, y) < 2.1
    assert x + y > 1.9


def test_the_table_example(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    mwgrad(
        "train", "--config", "examples/plants.yaml", "--trainer.default_root_dir", tmp_path, "--trainer.max_epochs", 8
    )
    tasks = json.loads((newest_run(tmp_path) / "metrics.json").read_text())["tasks"]
    assert min(tasks["height"]["r2"], tasks["habit"]["accuracy"], tasks["flowers"]["accuracy"]) > 0.8
