"""The examples, the docs' Python and the README's commands run. `make docs` checks the links."""

import inspect
import json
import re
import runpy
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from transformers import AutoTokenizer, GPT2Config, GPT2LMHeadModel

import mtl_mwgrad as mw
from mtl_mwgrad.data.benchmarks import modules, sources
from mtl_mwgrad.step.step import step
from mtl_mwgrad.tables import fitting
from mtl_mwgrad.tables.recipes import trial
from tests.helpers import ROOT, mwgrad, newest_run
from tests.processes import forked_run
from tests.tiny_encoders import WORDS, save_text_encoder

#: A new page is found by itself.
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("[!.]*/README.md")), *sorted((ROOT / "docs").rglob("*.md"))]
#: Commands that are not run: they fetch the code or install it, or they run these tests.
SET_UP = ("git clone", "cd", "make install", "pip install", ". .venv/bin/activate", "make test", "make docs")
SHORT = ["--trainer.max_epochs", "1", "--trainer.limit_train_batches", "2", "--trainer.limit_test_batches", "1"]
SHORT += ["--trainer.limit_val_batches", "2"]
#: The flags that cut a command's length.
CUTS = {
    "train": SHORT,
    "compare": [*SHORT, "--seeds", "0"],
    "evaluate": ["--trainer.limit_test_batches", "1"],
    "sample": ["--steps", "20"],
}


def name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language="python3?|py"):
    """The page's code, including blocks that are indented in a list. A block with a title only quotes the source."""
    found = re.findall(rf"^ *```(?:{language}) *\n(.*?)^ *```", page.read_text(encoding="utf-8"), re.M | re.S)
    return [textwrap.dedent(block) for block in found]


def commands(page):
    """The words of each command in the page's shell blocks."""
    for line in "".join(blocks(page, "sh|bash|shell|console")).replace("\\\n", "").splitlines():
        yield from filter(None, (shlex.split(part, comments=True) for part in line.split(" && ")))


def write_penguins():
    """Made-up birds, with the columns and the gaps of the real ones."""
    random, rows = np.random.default_rng(0), 344
    words = {"species": ["Adelie", "Chinstrap", "Gentoo"], "island": ["Biscoe", "Dream"], "sex": ["MALE", "FEMALE", ""]}
    sizes = {"bill_length_mm": 44, "bill_depth_mm": 17, "flipper_length_mm": 200, "body_mass_g": 4200}
    frame = pd.DataFrame({column: random.choice(choices, rows) for column, choices in words.items()})
    frame = frame.assign(**{column: random.normal(mean, mean / 10, rows).round(1) for column, mean in sizes.items()})
    frame.loc[3, list(sizes)] = np.nan
    frame.to_csv("penguins.csv", index=False)


def run_briefly(words, monkeypatch):
    match words:
        case ["mwgrad", command, *flags]:
            mwgrad(command, *flags, *CUTS.get(command, []))
        case ["python", "train.py" | "evaluate.py" as script, *flags]:
            monkeypatch.setattr(sys, "argv", [script, *flags, *CUTS[Path(script).stem]])
            runpy.run_path(str(ROOT / script), run_name="__main__")
        case ["make", "demo"]:
            recipe = re.search(r"^demo:.*\n\t\$\(BIN\)/(.*)", (ROOT / "Makefile").read_text(), re.M)[1]
            run_briefly(shlex.split(recipe), monkeypatch)
        case ["curl", "-LO", url] if url.endswith("/penguins.csv"):
            write_penguins()
        case ["tensorboard", "--logdir", folder]:  # it would serve for ever
            assert list(Path(folder).rglob("events.out.tfevents.*"))
        case _:
            assert f"{' '.join(words)} ".startswith(tuple(f"{start} " for start in SET_UP)), f"unknown command {words}"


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


def test_the_readmes_commands_run(tmp_path, monkeypatch):
    """In their order and cut short, except those in `SET_UP`. The bundled sample stands in for a benchmark's images."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.setattr(modules, "load_source", lambda _, root: sources.load_source(sources.FASHION_SAMPLE, root))
    monkeypatch.setattr(trial, "STEPS", 4)
    forking = SimpleNamespace(**vars(subprocess) | {"run": forked_run})
    monkeypatch.setattr("mtl_mwgrad.cli.commands.compare.subprocess", forking)
    for words in commands(ROOT / "README.md"):
        run_briefly(words, monkeypatch)
        if "--output" in words:
            assert Path(words[words.index("--output") + 1]).exists()
    assert list(Path().rglob("metrics.json")), "the README should train a model"


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: mtl_mwgrad\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted([*mw.__all__, "MWGraDRegressor", "MWGraDClassifier"])


def test_the_architecture_quotes_the_real_step():
    assert inspect.getsource(step) in (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def test_the_own_model_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_model.py"), run_name="__main__")
    assert float(re.search(r"mass: (\d+) ±", capsys.readouterr().out)[1]) == pytest.approx(4500, abs=100)


def test_the_documented_kind_of_column_reads_a_table(monkeypatch):
    code = {"__name__": __name__}
    exec(next(block for block in blocks(ROOT / "docs" / "architecture.md") if "class Colour" in block), code)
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


def test_the_equation_example_finds_the_coefficient(capsys):
    runpy.run_path(str(ROOT / "examples" / "equation.py"), run_name="__main__")
    mean, spread = map(float, re.search(r"k = (\S+) ± (\S+)", capsys.readouterr().out).groups())
    assert mean == pytest.approx(0.3, abs=0.03)
    assert 0 < spread < 0.03


def test_the_equation_example_runs_from_its_config(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for words in commands(ROOT / "docs" / "any_network.md"):
        run_briefly(words, monkeypatch)
    assert list(json.loads((newest_run() / "metrics.json").read_text())["tasks"]) == ["equation", "readings"]


def test_the_detector_example_finds_the_square(capsys):
    runpy.run_path(str(ROOT / "examples" / "detector.py"), run_name="__main__")
    overlaps = re.findall(r"IoU of (\S+)", capsys.readouterr().out)
    assert [float(overlap) > 0.6 for overlap in overlaps] == [True, True]


def test_the_language_model_example(capsys):
    save_text_encoder("tiny", 0)  # for its tokeniser
    size = len(AutoTokenizer.from_pretrained("tiny"))
    config = GPT2Config(vocab_size=size, n_embd=16, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0, pad_token_id=1)
    GPT2LMHeadModel(config).save_pretrained("tiny")
    Path("corpus.txt").write_text(" ".join(WORDS * 40))
    runpy.run_path(str(ROOT / "examples" / "language_model.py"))["main"]("tiny", "corpus.txt", "corpus.txt")
    assert "particle 1: " in capsys.readouterr().out
    assert Path("adapters/adapter_model.safetensors").exists()
