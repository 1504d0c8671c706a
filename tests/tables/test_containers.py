"""The same rows give the same schema and tensors in each container, whole and in pieces."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.tables.reading import source

ROWS = 120


@pytest.fixture(autouse=True, params=[10**6, 0], ids=["whole", "in pieces"])
def _limits(request, monkeypatch):
    monkeypatch.setattr(source, "LARGE_ROWS", request.param)
    monkeypatch.setattr(source, "PIECE_ROWS", 60)


def plain():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)).round(2), columns=["x", "y"])


def opened(table, **arguments):
    return mw.TableDataModule(table, **{"targets": {"y": "regression"}} | arguments)


def as_parquet(table, name="t.parquet", **options):
    parquet.write_table(table if isinstance(table, pa.Table) else pa.Table.from_pandas(table), name, **options)
    return name


def as_json_lines(frame, name="t.jsonl"):
    frame.to_json(name, orient="records", lines=True)
    return name


def in_halves(write):
    def written(frame):
        Path("parts").mkdir()
        write(frame[: ROWS // 2], "parts/0")
        write(frame[ROWS // 2 :], "parts/1")
        return "parts"

    return written


def assert_same(found, expected):
    assert found.schema.inputs == expected.schema.inputs
    rows, expected_rows = found.dataset("all"), expected.dataset("all")
    assert_close((rows.inputs, rows.targets), (expected_rows.inputs, expected_rows.targets), equal_nan=True)


@pytest.mark.parametrize("write", [as_json_lines, as_parquet])
def test_a_key_that_is_always_null_is_a_column_of_missing_cells(write):
    frame = plain().assign(discount=[None] * 60 + list(np.arange(60) / 4))
    expected = opened(frame)
    assert_same(opened(in_halves(write)(frame.astype(object).where(frame.notna(), None))), expected)
    row = pd.DataFrame({"x": [1.5], "discount": [None]})
    assert expected.encoder.encode(write(row)).nan_to_num(9).tolist() == [[1.5, 9]]


def test_a_part_in_json_lines_may_omit_a_key():
    frame = plain().assign(discount=[None] * 60 + list(np.arange(60) / 4))
    folder = in_halves(lambda part, name: as_json_lines(part.dropna(axis=1), name))(frame)
    assert_same(opened(folder), opened(frame))
    with pytest.raises(ValueError, match="no column 'discount'"):
        opened(frame).encoder.encode("parts/0")
