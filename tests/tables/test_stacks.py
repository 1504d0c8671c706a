"""The columns of a short table are encoded together, and come out as they do one by one."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from torch.testing import assert_close

from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.columns.duration import Duration
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.reading import stacks
from mtl_mwgrad.tables.schema import Schema

NAN = float("nan")


def encoded(columns, cells, **arguments):
    schema = Schema(tuple(columns), **arguments)
    return schema.encode_inputs(schema.read_table(pd.DataFrame(cells)))


@pytest.fixture(params=[0, 6, stacks.MOST_CELLS], autouse=True)
def _sizes_of_stacks(request, monkeypatch):
    monkeypatch.setattr(stacks, "MOST_CELLS", request.param)


def test_numbers_of_every_dtype_keep_their_places():
    cells = {
        "a": [1.5, NAN],
        "b": np.array([2, 3], "int8"),
        "c": pd.array([None, 4], "Int64"),
        "d": ["5,5", "n/a"],
        "e": [6.5, 7.5],
        "f": np.array([8, 9], "int8"),
        "g": pd.array([10, None], "Int64"),
        "h": ["1.25", "2"],
        "i": [11.0, -200.0],
        "j": [12.0, 13.0],
    }
    columns = [Number(name, decimal_varies=True) for name in reversed(cells)]
    expected = [[1.5, 2, NAN, 5.5, 6.5, 8, 10, 1.25, 11, 12], [NAN, 3, 4, NAN, 7.5, 9, NAN, 2, NAN, 13]]
    found = encoded(columns, cells, missing_values=("-200", "n/a"))
    assert_close(found, torch.tensor(expected).flip(1), equal_nan=True)


def test_each_duration_is_in_its_own_unit():
    columns = [Duration("a", unit="day"), Duration("b", unit="hour")]
    assert encoded(columns, {"a": [2.0], "b": [3.0]}).tolist() == [[2, 3]]
    with pytest.raises(ValueError, match=r"column 'b'.*is not a duration"):
        encoded([columns[0], Duration("b")], {"a": [2.0], "b": [3.0]})


def test_each_column_has_its_own_categories(caplog):
    cases = {
        "a": (["oak", " Elm"], ("elm", "oak"), [1, 0]),
        "b": (pd.Categorical(["oak", None]), ("oak", "pine"), [0, NAN]),
        "c": (pd.Series([1, True], dtype=object), ("1", "True"), [0, 1]),
        "d": ([True, False], ("False", "True"), [1, 0]),
        "e": ([False, False], ("True", "False"), [1, 1]),
        "f": ([1.0, 2.0], ("2", "1"), [1, 0]),
        "g": ([2.0, NAN], ("2",), [0, NAN]),
        "h": (pd.Categorical([2**60 + 1, None]), ("0", str(2**60 + 1)), [1, NAN]),
        "i": (pd.array(["AA", "Aa"], pd.ArrowDtype(pa.string())), ("aa", "AA"), [1, NAN]),
        "j": (["n/a", "fir"], ("oak",), [NAN, 1]),
    }
    columns = [Category(name, known, pools=name == "j") for name, (_, known, _) in cases.items()]
    found = encoded(columns, {name: cells for name, (cells, _, _) in cases.items()})
    assert_close(found.T, torch.tensor([codes for _, _, codes in cases.values()]), equal_nan=True)
    assert caplog.messages == [
        "Cells of unseen categories count as missing: 1 in i (such as 'Aa', in The table, row 2)."
    ]


def test_a_faulty_number_is_named_by_its_own_column():
    with pytest.raises(ValueError, match="row 2, column 'c': 'inf' is infinite"):
        encoded(map(Number, "abc"), {"a": [1.0, 2.0], "b": [3.0, 4.0], "c": [5.0, np.inf]})


def test_records_are_found_below_an_empty_first_cell():
    cells = {"user": [None, {"age": 3}], "shop": [{"size": 4}, None]}
    found = encoded([Number("user.age"), Number("shop.size")], cells)
    assert_close(found, torch.tensor([[NAN, 4], [3, NAN]]), equal_nan=True)
