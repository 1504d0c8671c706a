"""The rows of a delimited file are the same whether it is read whole or in pieces."""

from pathlib import Path

import pandas as pd
import pytest

from mtl_mwgrad.tables.reading import reader, source
from mtl_mwgrad.tables.reading.opening import open_table


@pytest.fixture(autouse=True, params=[10**9, 0], ids=["whole", "in pieces"])
def _limits(request, monkeypatch):
    monkeypatch.setattr(source, "LARGE_MEMORY", request.param)
    monkeypatch.setattr(source, "PIECE_ROWS", 25)


def sizes_read(changes, delimiter=",", ending=""):
    """Of a file of 100 rows, with the `changes` in place of some rows' sizes."""
    rows = [[str(row / 4), changes.get(row, ("small", "big")[row % 2]), str(row % 3)] for row in range(100)]
    Path("t.csv").write_text("".join(delimiter.join(row) + "\n" for row in [["x", "size", "y"], *rows]) + ending)
    return [cell for piece in open_table(Path("t.csv"), ["y"]).pieces("") for cell in piece.spelled("size").tolist()]


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
@pytest.mark.parametrize(
    "changes",
    [
        {90: '"big'},
        {90: '"big" one'},
        {90: '"big', 95: '"small'},
        {90: '"big', 95: 'small"'},
        {90: '"big', 91: '5"'},
        {90: '"', 91: '"'},
    ],
)
def test_a_stray_quote_is_refused_with_its_row(changes, delimiter):
    with pytest.raises(ValueError, match=r"row 92: .*quote"):
        sizes_read(changes, delimiter)


def test_stray_quotes_in_two_columns_are_refused():
    with pytest.raises(ValueError, match=r"row 102: .*quote"):
        sizes_read({}, ending='1,"big,0\n2,big,1"\n')


def test_a_stray_quote_in_the_last_column_is_refused():
    with pytest.raises(ValueError, match=r"row 102: .*quote"):
        sizes_read({}, ending='1,big,"0\n2,big,1\n')


def test_inch_marks_do_not_cut_cells_of_several_lines():
    changes = dict.fromkeys(range(100), '"a ""b""\nc\nd"') | dict.fromkeys(range(0, 100, 7), '5" nail')
    assert sizes_read(changes) == ['a "b" c d' if row % 7 else '5" nail' for row in range(100)]


def test_spaces_around_quotes_are_dropped():
    assert sizes_read({50: '"a,b" ', 80: '  "c"'})[50::30] == ["a,b", "c"]


def test_addresses_with_a_comma_in_each_line_are_cells():
    assert len(sizes_read({row: f'"{row} Main St, Apt 2\nSpringfield, IL"' for row in range(100)})) == 100


def test_a_text_that_looks_like_two_rows_is_a_cell_among_its_like():
    texts = [f"{'so ' * row}good\nthanks" for row in range(99)]
    texts.insert(40, "Dec 5, 2015\nGreat")
    pd.DataFrame({"text": texts, "y": 1}).to_csv("t.csv", index=False)
    assert sum(map(len, open_table(Path("t.csv"), ["y"]).pieces(""))) == 100


def test_a_stray_quote_is_counted_in_rows_and_not_in_lines():
    with pytest.raises(ValueError, match=r"row 92: a quote"):
        sizes_read({3: '"a\nb\nc"', 88: ' "d\ne" ', 90: '"a" "b"'})


@pytest.mark.parametrize("header", ["size,y", "size,y,,", '"size\nin words",y'])
def test_rows_with_more_or_fewer_empty_cells_keep_their_places(header):
    endings = ["", ",", ', ,""', ",,,,"]
    Path("t.csv").write_text(header + "\n" + "".join(f'"a,{row}",{row}{endings[row % 4]}\n' for row in range(100)))
    pieces = list(open_table(Path("t.csv"), ["y"]).pieces(""))
    assert [cell for piece in pieces for cell in piece.numbers("y")] == list(range(100))
    assert [number for piece in pieces for number in piece.frame.index] == list(range(2, 102))


def test_a_cell_beyond_the_limit_is_refused_with_its_row(monkeypatch):
    monkeypatch.setattr(reader, "MAX_CELL_BYTES", 100)
    with pytest.raises(ValueError, match="row 92: a cell is beyond the limit"):
        sizes_read({90: "big" * 40})


def test_a_row_of_spaces_is_no_row():
    assert len(sizes_read({}, ending=" , , \n,,\n\n")) == 100


def test_totals_are_refused_above_any_number_of_empty_rows():
    with pytest.raises(ValueError, match="totals"):
        sizes_read({}, ending="\n" * 500 + "9,Total,9\n" + "\n" * 500)
