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
    (tmp_path / "best.ckpt").symlink_to(ROOT / "tests/fixtures/format_2/table/checkpoints/last.ckpt")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    if "model.pt2" in "".join(blocks(page)):
        mwgrad("export", "--ckpt_path", "best.ckpt")
    if "model.onnx" in "".join(blocks(page)):
        mwgrad("export", "--ckpt_path", "best.ckpt", "--output", "model.onnx")
    printed = []
    exec("\n".join(blocks(page)), {"__name__": "__main__", "print": lambda *values: printed.extend(values)})
    assert printed, "a page's code should show its result"
    assert not re.search(r"\bnan\b", str(printed))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_own_model_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_model.py"), run_name="__main__")
    assert float(re.search(r"mass: (\d+) ±", capsys.readouterr().out)[1]) == pytest.approx(4500, abs=100)


def test_the_dense_example(tmp_path):
    figures = runpy.run_path(str(ROOT / "examples" / "dense.py"))["main"](640, 1, tmp_path / "maps.png")
    assert figures["garments"]["accuracy"] > 0.5
    assert figures["top_left"]["r2"] > 0.2
    assert (tmp_path / "maps.png").exists()


def test_the_sampling_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "sampling.py"), run_name="__main__")
    x, y = map(float, re.search(r"mean: (\S+) (\S+)", capsys.readouterr().out).groups())
    assert max(x, y) < 2.1
    assert x + y > 1.9


def test_the_table_example(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    mwgrad("train", "--config", "examples/plants.yaml", "--trainer.default_root_dir", tmp_path, "--recipe", "noisy")
    tasks = json.loads((newest_run(tmp_path) / "metrics.json").read_text())["tasks"]
    assert min(tasks["height"]["r2"], tasks["habit"]["accuracy"], tasks["flowers"]["accuracy"]) > 0.8
