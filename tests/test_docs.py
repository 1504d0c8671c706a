"""The examples and the docs' Python run, and the docs' links lead somewhere."""

import json
import re
import runpy
import textwrap

import pandas as pd
import pytest

import mtl_mwgrad as mw
from mtl_mwgrad.data import fitting
from tests.helpers import ROOT, mwgrad, newest_run

#: A new page is found by itself.
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("[!.]*/README.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    """The page's Python, including blocks that are indented in a list."""
    found = re.findall(r"^ *```(?:python3?|py) *\n(.*?)^ *```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [textwrap.dedent(block) for block in found]


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """The anchors that GitHub gives the page's headings. A repeated one gets a number."""
    found = []
    for heading in re.findall(r"^#+ +(.*?) *$", prose(page), re.M):
        words = re.sub(r"\]\([^)]*\)", "", heading)
        found.append(re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-"))
    return {f"{anchor}-{n}" if (n := found[:place].count(anchor)) else anchor for place, anchor in enumerate(found)}


def broken_links(page):
    text, broken = re.sub(r"`[^`\n]*`", "", prose(page)), []
    for link in re.findall(r"\]\((?!https?:|mailto:)([^)\s]+)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and (target.suffix != ".md" or anchor not in anchors(target))):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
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


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_their_anchors(page):
    assert broken_links(page) == []


def test_a_broken_link_or_anchor_is_found(tmp_path):
    (tmp_path / "other.md").write_text("# A run's `last.ckpt`\n## Twice\n## Twice\n```sh\n# comment\n```\n")
    good = ["other.md", "other.md#a-runs-lastckpt", "other.md#twice-1", "#here"]
    bad = ["none.md", "other.md#comment", "other.md#twice-2", "#twice"]
    (tmp_path / "page.md").write_text("# Here\n" + " ".join(f"[text]({link})" for link in good + bad))
    assert broken_links(tmp_path / "page.md") == bad


def test_the_own_model_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_model.py"), run_name="__main__")
    assert float(re.search(r"mass: (\d+) ±", capsys.readouterr().out)[1]) == pytest.approx(4500, abs=100)


def test_the_documented_kind_of_column_reads_a_table(monkeypatch):
    code = {"__name__": __name__}
    exec(blocks(ROOT / "docs" / "architecture.md")[0], code)
    monkeypatch.setattr(fitting, "INPUT_KINDS", {"colour": code["Colour"]} | fitting.INPUT_KINDS)
    frame = pd.DataFrame({"paint": ["#ff8800", "#0000ff", None, "#101010"] * 5, "y": range(20)})
    cells = mw.TableDataModule(frame, {"y": "regression"}).encoder.encode({"paint": ["#ff8800"]})
    assert cells.tolist() == [[255, 136, 0]]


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
