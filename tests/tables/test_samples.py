"""A large table gets the schema that it would get if it were read whole."""

from itertools import combinations, product
from string import ascii_lowercase

import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.tables import census
from mtl_mwgrad.tables.reading import source
from mtl_mwgrad.tables.reading.opening import open_table

ROWS = 3000
WORDS = np.array(["k" + "".join(letters) for letters in product(ascii_lowercase, repeat=3)], object)


@pytest.fixture(autouse=True)
def _low_limits(monkeypatch):
    monkeypatch.setattr(source, "LARGE_MEMORY", 0)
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


def rarely(usual, cells):
    """A column with the `cells` at a few places."""
    column = np.full(ROWS, usual, object)
    column[np.linspace(700, ROWS - 1, len(cells)).astype(int)] = cells
    return column.tolist()


def with_rare_things():
    random = np.random.default_rng(1)
    return plain().assign(
        shop=random.choice(WORDS[:200], ROWS),
        user=random.choice(WORDS[:1300], ROWS),
        soil=rarely("sand", ["clay", "loam", "peat", "silt"]),
        tags=["|".join(random.choice(WORDS[:400], row % 3 + 1)) for row in range(ROWS)],
        flag=rarely(0, [1, 1, 1]),
        gap=np.where(rarely(False, [True] * 3), np.nan, random.normal(size=ROWS).round(6)),
        remark=rarely(None, ["late", "lost", "late"]),
        fee=rarely(None, [2.5, 4.5, 9.5]),
        place=rarely(None, ["[1.5, 2.5]", "[2.5, 0.5]", "[3.5, 1.5]"]),
        day=rarely("2024-03-01", ["2020-01-01", "2021-01-01", "2025-01-01", "2026-01-01"]),
        same="same",
        nothing=None,
        kind=rarely("oak", ["elm"] * 30),
        cost=rarely(None, [1.5] * 8 + [2.5] * 8),
    )


@pytest.mark.parametrize("suffix", ["", "csv", "parquet"])
def test_what_the_sample_misses_is_in_the_schema(suffix, monkeypatch):
    table = with_rare_things()
    if suffix:
        getattr(table, f"to_{suffix}")(f"t.{suffix}")
        table = f"t.{suffix}"
    targets = {"y": "regression", "kind": "binary", "cost": "regression"}
    large = mw.TableDataModule(table, targets)
    large.prepare_data()
    monkeypatch.setattr(source, "LARGE_MEMORY", 10**9)
    whole = mw.TableDataModule(table, targets)
    assert large.encoder.columns == whole.encoder.columns
    assert {"same", "nothing"} == set(with_rare_things()) - {*targets, *large.encoder.columns}
    assert large.schema.inputs == whole.schema.inputs
    assert large.schema.targets[1] == whole.schema.targets[1]
    assert_close(large.dataset("all").inputs, whole.dataset("all").inputs, equal_nan=True)


def test_a_column_that_is_too_long_to_keep_has_its_range_and_its_rare_words(monkeypatch):
    monkeypatch.setattr(census, "MOST_CELLS", 200)
    monkeypatch.setattr(census, "MOST_COUNTED", 200)
    frame = with_rare_things()
    data = mw.TableDataModule(frame, {"y": "regression"}, inputs=["gap", "soil"], val_fraction=0, test_fraction=0)
    gap, soil = data.schema.inputs
    assert (gap.seen, gap.flagged) == ((frame.gap.min(), frame.gap.max()), True)
    assert (gap.centre, gap.scale) == pytest.approx((0, 1), abs=0.2)
    assert soil.categories == ("clay", "loam", "peat", "sand", "silt")
