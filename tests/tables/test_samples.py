"""A large table gets the schema that it would get if it were read whole."""

from itertools import combinations, product
from string import ascii_lowercase

import numpy as np
import pandas as pd
import pytest

import mtl_mwgrad as mw
from mtl_mwgrad.tables.reading import source
from mtl_mwgrad.tables.reading.opening import open_table

ROWS = 3000
WORDS = np.array(["k" + "".join(letters) for letters in product(ascii_lowercase, repeat=3)], object)


@pytest.fixture(autouse=True)
def _low_limits(monkeypatch):
    monkeypatch.setattr(source, "LARGE_ROWS", 1000)
    monkeypatch.setattr(source, "PIECE_ROWS", 300)


def plain():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)).round(6), columns=["x", "y"])


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_the_sample_follows_no_usual_seed(seed):
    frame = pd.DataFrame({"x": np.random.default_rng(seed).random(ROWS)})
    table, places = open_table(frame, ()).sample(lambda piece: ())
    assert table.numbers("x").tolist() == frame.x[places].tolist()
    assert (len(table), table.numbers("x").mean()) == (600, pytest.approx(0.5, abs=0.05))


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_an_ignored_column_does_not_shrink_the_sample(suffix, monkeypatch, tmp_path):
    monkeypatch.setattr(source, "PIECE_MEMORY", 500_000)
    frame, path = plain().assign(notes="lorem " * 100), tmp_path / f"t.{suffix}"
    path.write_text(frame.to_csv(index=False) if suffix == "csv" else frame.to_json(orient="records", lines=True))
    assert len(open_table(path, ["y"]).keep(["x", "y"]).sample(lambda piece: ())[0]) == 600


def test_cells_of_many_lines_do_not_shrink_the_sample(tmp_path):
    plain().assign(notes="a\nb\nc\nd").to_csv(tmp_path / "t.csv", index=False)
    assert len(open_table(tmp_path / "t.csv", ["y"]).sample(lambda piece: ())[0]) == 600


def test_a_rare_label_between_spaces_is_not_lost():
    cells = np.resize(np.array(list(map(" ".join, combinations(WORDS[:25], 3))), object), ROWS)
    cells[2900:2905] = [f"{WORDS[0]} {word}" for word in WORDS[25:30]]
    assert mw.TableDataModule(plain().assign(y=cells), {"y": "multilabel"}).tasks["y"].classes == WORDS[:30].tolist()
