"""A later table whose categories, tags or ids the model does not know."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.formats.format_5_columns import upgraded_schema
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.reading import source
from mtl_mwgrad.tables.schema import Schema
from tests.helpers import mwgrad, quiet_trainer, saved
from tests.tables.single_column import table_of

TARGETS = {"y": "regression"}
NUMBER = np.arange(600)
#: Per kind, its cells in training, and the same in another spelling.
RESPELLED = {
    "category": (["yes", "no"] * 300, ["Y", "N"] * 300),
    "pooled": ([f"town {n % 60}" for n in NUMBER], [f"T{n % 60}" for n in NUMBER]),
    "tags": (["oak|elm", "ash", "elm", "ash|oak"] * 150, ["Eiche|Ulme", "Esche", "Ulme", "Esche|Eiche"] * 150),
    "id": (NUMBER % 100, [f"u{n % 100}" for n in NUMBER]),
}
REFUSAL = "Most of the column 'x' is unknown to the model"


def frame(cells):
    return pd.DataFrame({"x": cells, "z": np.sin(np.arange(len(cells))), "y": np.cos(np.arange(len(cells)))})


@pytest.fixture
def _in_pieces(monkeypatch):
    monkeypatch.setattr(source, "LARGE_ROWS", 20)
    monkeypatch.setattr(source, "PIECE_ROWS", 8)


@pytest.mark.parametrize("kind", RESPELLED)
def test_a_respelled_column_is_refused_and_a_few_new_values_are_answered(kind):
    known, respelled = RESPELLED[kind]
    data = mw.TableDataModule(frame(known), TARGETS, columns={"x": "id"} if kind == "id" else None)
    encoder = TableEncoder.of(Schema.from_plain(data.schema.to_plain()))
    with pytest.raises(ValueError, match=f"{REFUSAL}.*in The table, row 1"):
        encoder.encode(frame(respelled))
    with pytest.raises(ValueError, match=REFUSAL):
        encoder.encode(frame([*respelled[:10], *[None] * 90]))
    for cells in (respelled[:1], respelled[:9], [*respelled[:50], *known[:60]], [None] * 50):
        assert len(encoder.encode(frame(cells))) == len(cells)

    further = mw.TableDataModule(frame(respelled), TARGETS)
    further.adopt(data.encoder, data.tasks)
    with pytest.raises(ValueError, match=REFUSAL):
        further.prepare_data()


def test_one_row_may_have_many_new_tags():
    encoder = table_of(RESPELLED["tags"][0]).encoder
    assert encoder.encode({"x": ["|".join("abcdefghijklmnop")]}).tolist() == [[0, 0, 0]]


@pytest.mark.parametrize("kind", ["category", "tags", "id"])
def test_new_values_are_expected_where_training_had_many_rare_ones(kind):
    cells = [f"v{n}" if n % 2 else f"v{n % 20}" for n in NUMBER]
    encoder = table_of(cells, columns={"x": kind}).encoder
    assert len(encoder.encode({"x": [f"new{n}" for n in range(50)]})) == 50


@pytest.mark.parametrize("kind", ["category", "id"])
def test_new_values_are_expected_where_the_held_out_rows_had_them(kind):
    table = frame([f"season {n // 30}" for n in NUMBER]).assign(day=NUMBER)
    data = mw.TableDataModule(table, TARGETS, columns={"x": kind}, time_column="day", test_fraction=0.6)
    assert len(data.encoder.encode(table.assign(x="the next season"))) == 600


def test_a_stored_column_that_does_not_say_what_to_expect_answers_as_it_did(caplog):
    plain = table_of(RESPELLED["category"][0]).schema.to_plain()
    del plain["inputs"][0]["new_share"]
    schema = Schema.from_plain(upgraded_schema(plain))
    assert TableEncoder.of(schema).encode({"x": ["Y"] * 50}).isnan().all()
    assert "50 in x" in caplog.text


@pytest.mark.parametrize("kind", ["category", "tags"])
def test_a_table_in_pieces_is_judged_as_a_whole(kind, request):
    known, respelled = RESPELLED[kind]
    encoder = table_of(known).encoder
    request.getfixturevalue("_in_pieces")
    assert len(encoder.encode(frame([*respelled[:24], *known[:40]]))) == 64
    with pytest.raises(ValueError, match=f"{REFUSAL}.*row 17"):
        encoder.encode(frame([*known[:16], *respelled[:24]]))


def test_the_commands_refuse_it_and_write_nothing(capsys, request):
    known, respelled = RESPELLED["category"]
    frame(known[:60]).to_csv("first.csv", index=False)
    frame(respelled[:60]).to_csv("later.csv", index=False)
    data = mw.TableDataModule("first.csv", TARGETS)
    trainer = quiet_trainer(max_steps=1)
    trainer.fit(mw.TableRecipe(data, "smooth").model(num_particles=2), data)
    path = saved(trainer)
    request.getfixturevalue("_in_pieces")
    for command in (["predict", "later.csv"], ["evaluate", "--data.path", "later.csv", "--split", "all"]):
        with pytest.raises(SystemExit) as stop:
            mwgrad(*command, "--ckpt_path", path, "--output", "out.json")
        assert REFUSAL in f"{stop.value}{capsys.readouterr().err}"
        assert not Path("out.json").exists()


def test_an_estimator_refuses_it():
    pytest.importorskip("sklearn")
    known, respelled = (frame(cells[:60]) for cells in RESPELLED["category"])
    model = mw.MWGraDRegressor("smooth", max_epochs=1, random_state=0, model_arguments={"num_particles": 2})
    model.fit(known[["x", "z"]], known.y)
    with pytest.raises(ValueError, match=REFUSAL):
        model.predict(respelled[["x", "z"]])


@pytest.mark.parametrize(
    ("known", "later"), [(["1.5", "2"], "high"), (["2024-01-31", "2024-02-01"], "soon"), (["1h", "2h 5m"], "long")]
)
def test_numbers_dates_and_durations_that_cannot_be_read_are_refused_at_their_row(known, later):
    with pytest.raises(ValueError, match=f"row 1, column 'x': '{later}' is not a"):
        table_of(known).encoder.encode({"x": [later] * 20})
