"""Numbers with currencies, units, decimal marks and codes for missing values."""

from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mtl_mwgrad as mw
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.schema import Schema
from tests.tables.single_column import column_of, encoded, table_of


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["$67,349", "-$5", "($5)", "$-5", "$(5.50)", "$ 7", "0"], [67349, -5, -5, -5, -5.5, 7, 0], "$"),
        (["$67,349", "$0"], [67349, 0], "$"),
        (["0", "0", "0", "$5"], [0, 0, 0, 5], "$"),
        (["1.234,50 €", "-3 €", "€2", "1 000€"], [1234.5, -3, 2, 1000], "€"),
        (["USD 5", "6 USD"], [5, 6], "USD"),
        (["₹1,00,000", "₹5"], [100000, 5], "₹"),
        (["12 %", "0.5%", "−3%"], [12, 0.5, -3], "%"),
        (["3 kg", "4kg", "5 KG", "6 kgs", "7"], [3, 4, 5, 6, 7], "kg"),
        (["1 room", "3 rooms"], [1, 3], "room"),
        (["21.5 °C", "-3°C"], [21.5, -3], "°C"),
        (["50 m²", "60m²"], [50, 60], "m²"),
        (["5 m", "800m"], [5, 800], "m"),
        (["3 m/s", "1e2 m/s"], [3, 100], "m/s"),
        (["(1,200.5)", "3"], [-1200.5, 3], ""),
    ],
)
def test_amounts_are_numbers_as_inputs_and_as_targets(cells, values, unit):
    data = mw.TableDataModule(
        pd.DataFrame({"x": cells, "y": cells}), {"y": "regression"}, None, val_fraction=0, test_fraction=0
    )
    rows = data.dataset("all")
    assert rows.inputs.flatten().tolist() == rows.targets["y"].tolist() == values
    assert (data.schema.inputs[0].kind, data.schema.inputs[0].unit) == ("number", unit)


@pytest.mark.parametrize(
    "cells",
    [["3A", "12B", "4A"], ["3A", "4A"], ["1st", "2nd"], ["1 poor", "2 fair", "2 fair"], ["3G", "4G"], ["2D", "3D"]],
)
def test_codes_stay_categories(cells):
    assert column_of(cells).kind == "category"


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["3 kg", "4 kg", "5 lb"], "row 3, column 'x': '5 lb'.*unit, kg"),
        (["3 kg", "4 g", "5 lb"] * 20, "row 2, column 'x': '4 g'.*one unit"),
        (["$3", "$4", "€5"], "row 3.*one unit"),
        (["3 mW", "4 mW", "5 MW"], "row 3.*one unit"),
        (["0.1", "0.2", "30%"], "row 3.*without a unit"),
        (["$3", "$4", "-$-5"], "row 3.*not a number"),
        (["1", "2", "3", "4", "n.d.", "lost", "unknown"], "row 5.*`missing_values`.*`columns`"),
        ([*map(str, range(99)), "1-2", "<5", "ca. 3"], "row 100.*not a number"),
    ],
)
def test_mixed_units_and_stray_words_are_refused_with_the_row(cells, message):
    with pytest.raises(ValueError, match=message):
        column_of(cells)


@pytest.mark.parametrize(
    "others",
    [
        ["1600-1800", "4000 ft", "about 900"] * 4,
        ["4000 ft", "900 m", "2 km"] * 4,
        [f"about {n}" for n in range(50)],  # the numbers are the smaller part
    ],
)
def test_numbers_among_free_text_are_asked_about(others):
    cells = [*map(str, range(1200, 1230)), *others]
    with pytest.raises(ValueError, match=r"row 31, column 'x'.*is not a number.*`columns`"):
        column_of(cells)
    assert set(column_of(cells, columns={"x": "category"}).categories) == set(cells)
    assert encoded(cells, missing_values=others).flatten().nan_to_num(0).tolist() == [
        *range(1200, 1230),
        *[0] * len(others),
    ]


def test_numbers_among_free_text_do_not_pass_for_ids():
    with pytest.raises(ValueError, match="'1-2' is not a number"):
        column_of([*map(str, range(1100)), *["1-2", "<5", "ca. 3"] * 40] * 3)


def test_a_few_numbers_among_ranges_and_a_column_of_ids_need_no_question():
    assert column_of(["1", "2", "3-5", "6-10", "10+"] * 20).kind == "category"
    frame = pd.DataFrame({"order_id": [*map(str, range(90)), *(f"A-{n}" for n in range(10))], "x": np.arange(100) / 3})
    assert mw.TableDataModule(frame.assign(y=1.0), {"y": "regression"}).encoder.columns == ["x"]


def test_later_cells_have_the_stored_unit_or_none():
    encoder = table_of(["3 kg", "4 kg"]).encoder
    assert encoder.encode({"x": ["3.5kg", "4"]}).flatten().tolist() == [3.5, 4]
    assert encoder.encode({"x": 3.5}).item() == 3.5
    with pytest.raises(ValueError, match=r"row 1.*unit, kg"):
        encoder.encode({"x": "3 lb"})


def test_a_workbook_shows_percentages_that_it_holds_as_fractions():
    book = openpyxl.Workbook()
    book.active.append(["x"])
    book.active.append([0.12])
    book.active["A2"].number_format = "0%"
    book.save("later.xlsx")
    assert table_of(["10%", "20%"]).encoder.encode("later.xlsx").item() == pytest.approx(12)
    assert table_of([0.1, 0.2]).encoder.encode("later.xlsx").item() == pytest.approx(0.12)


def test_a_later_cell_is_read_with_the_stored_mark_unless_its_file_proves_the_other():
    points, commas = table_of(["1,000.5", "2"]).encoder, table_of(["1.000,5", "2"]).encoder
    assert (points.encode({"x": "1,250"}).item(), commas.encode({"x": "1,250"}).item()) == (1250, 1.25)
    assert points.encode({"x": ["1,250", "2,5"]}).flatten().tolist() == [1.25, 2.5]
    assert points.encode({"x": "1,250", "other": "2,5"}).item() == 1.25
    assert commas.encode({"x": [1.125, Decimal("2.250"), "NA"]})[:2].flatten().tolist() == [1.125, 2.25]
    Path("german.csv").write_text("x;z\n1,250;1\n")
    for encoder, later in [(points, "german.csv"), (table_of([1, 2]).encoder, {"x": "1,250"})]:
        with pytest.raises(ValueError, match="Set `decimal`"):
            encoder.encode(later)


def test_columns_with_different_marks_do_not_decide_for_each_other():
    frame = pd.DataFrame({"a": ["1.250", "2.5"], "b": ["2,5", "1,5"], "y": [1, 2]})
    encoder = mw.TableDataModule(frame, {"y": "regression"}, val_fraction=0, test_fraction=0).encoder
    assert encoder.encode(frame[:1]).tolist() == [[1.25, 2.5]]


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (["1,5", "-200", "-200,0", "2"], -200),
        (["1.5", "-200.000", "-2e2", "2"], "-200"),
        (["1.5 kg", "-200 kg", "-200", "2 kg"], "-200,0"),
        ([1.5, -200, -200, 2], "-200.0"),
        (np.array([1.5, -99.9, -99.9, 2], "float32"), -99.9),
    ],
)
def test_a_missing_code_matches_by_value(cells, code):
    assert encoded(cells, missing_values=[code]).flatten().nan_to_num(7).tolist() == [1.5, 7, 7, 2]


def test_a_thousands_mark_does_not_make_a_missing_code():
    assert encoded(["9,000", "9", "2.5"], missing_values=[9]).flatten().nan_to_num(7).tolist() == [9000, 7, 2.5]


def test_a_schema_can_match_missing_codes_by_spelling_alone():
    by_value = Schema((Number("x"),), missing_values=("-200",))
    for schema, second in [(by_value, 7), (replace(by_value, missing_by_value=False), -200)]:
        values = schema.encode_inputs(schema.read_table({"x": ["-200", "-200,0"]}))
        assert values.flatten().nan_to_num(7).tolist() == [7, second]
