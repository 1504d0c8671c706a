"""A table and its schema come to the same tensors through every file format and through a checkpoint."""

from datetime import date, datetime, timedelta

import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import quiet_trainer

ROWS = 6
CENTS = st.integers(-(10**7), 10**7)
SECONDS = st.integers(0, 10**9)
KINDS = {
    "fraction": ("number", CENTS.map(lambda whole: whole / 1000)),
    "money": ("number", CENTS.map(lambda cents: f"${cents / 100:,.2f}")),
    "weight": ("number", CENTS.map(lambda whole: f"{whole} kg")),
    "word": ("category", st.sampled_from(["oak", "Orléans", "a, b", 'the "elm"', "3A", "semi;colon"])),
    "day": ("date", st.dates(date(1901, 1, 1), date(2100, 1, 1))),
    "moment": ("date", SECONDS.map(lambda seconds: datetime(1990, 1, 1) + timedelta(seconds=seconds))),
    "clock": ("date", st.times().map(lambda clock: clock.replace(microsecond=0, fold=0))),
    "stay": ("duration", SECONDS.map(lambda seconds: timedelta(seconds=seconds // 10))),
}
WRITERS = {
    "t.csv": lambda frame, path: frame.to_csv(path),
    "t.csv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "t.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
TARGETS = {"price": "regression", "kind": "classification"}


@st.composite
def tables(draw):
    """Each input has distinct values, and may lack one of them."""
    columns = {}
    for name, (_, cells) in KINDS.items():
        values = draw(st.lists(cells, min_size=ROWS, max_size=ROWS, unique=True))
        gap = draw(st.integers(0, ROWS))
        columns[name] = [None if row == gap else value for row, value in enumerate(values)]
    return pd.DataFrame(columns).assign(price=columns["money"][::-1], kind=["ash", "elm"] * (ROWS // 2))


def opened(source):
    return mw.TableDataModule(source, TARGETS, inputs=list(KINDS), val_fraction=0, test_fraction=0)


@settings(max_examples=6, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(tables())
def test_a_table_and_its_schema_survive_files_and_a_checkpoint(frame):
    data = opened(frame)
    rows = data.dataset("all")
    assert {column.name: column.kind for column in data.schema.inputs} == {name: KINDS[name][0] for name in KINDS}
    trainer = quiet_trainer(max_steps=0)
    trainer.fit(mw.TableRecipe(data, "plain").model(), data)
    trainer.save_checkpoint("model.ckpt")
    stored = mw.load("model.ckpt").schema
    assert stored == data.schema
    for path, write in WRITERS.items():
        write(frame, path)
        table, anew = stored.read_table(path), opened(path).dataset("all")
        for inputs, targets in [
            (stored.encode_inputs(table), stored.encode_targets(table)),
            (anew.inputs, anew.targets),
        ]:
            assert_close((inputs, targets), (rows.inputs, rows.targets), rtol=0, atol=0, equal_nan=True)
