"""Where a table may come from, and how its columns are chosen."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from jsonargparse import ArgumentParser

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.specs import describe
from mtl_mwgrad.tables.reading import reader as reading

ROWS = [["x", "site", "y"], [1.125, "a", 1], [2.375, "b", 2], [3.625, "a", 4]]
TEXT = "".join(",".join(map(str, row)) + "\n" for row in ROWS).encode()


def opened(path, targets=None, **arguments):
    return mw.TableDataModule(path, targets or {"y": "regression"}, val_fraction=0, test_fraction=0, **arguments)


def assert_has_the_rows(module):
    rows = module.dataset("all")
    assert rows.inputs.tolist() == [[1.125, 0], [2.375, 1], [3.625, 0]]
    assert rows.targets["y"].tolist() == [1, 2, 4]


def zipped(data, names=("folder/t.csv", "__MACOSX/folder/._t.csv")):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


def written(data):
    Path("table").write_bytes(data)
    return "table"


def workbook(**sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("table.xlsx")
    return "table.xlsx"


def frame(*names):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(6, len(names))), columns=names)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_compressed_file(pack, monkeypatch):
    assert_has_the_rows(opened(written(pack(TEXT))))
    with pytest.raises(ValueError, match="cannot be opened"):
        opened(written(pack(TEXT)[:-12])).prepare_data()
    monkeypatch.setattr(reading, "MAX_ROW_BYTES", 1000)
    with pytest.raises(ValueError, match="row 5 is beyond the limit"):
        opened(written(pack(TEXT + b"1," * 1000))).prepare_data()


def test_unpacking_stops_at_the_limit(monkeypatch):
    module = opened(written(gzip.compress(b"x" * 20_000_000)))
    monkeypatch.setattr(reading, "MAX_ROW_BYTES", 100_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            module.prepare_data()
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


def test_an_archive_of_two_files_is_refused():
    with pytest.raises(ValueError, match="holds 2 files"):
        opened(written(zipped(TEXT, ["a.csv", "b.csv"]))).prepare_data()


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbook(decimal, caplog):
    caplog.set_level("INFO", "mtl_mwgrad")
    assert_has_the_rows(opened(workbook(notes=[["By me"]], data=[["Trees"], [], *ROWS]), decimal=decimal))
    assert "the sheet 'data'" in caplog.text


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"may": ROWS, "june": ROWS}, "several sheets.*may, june"),
        ({"data": [["Trees"], *ROWS, [1, "a", "#DIV/0!"]]}, "row 6, column 'y'.*not a number"),
        ({"data": [*ROWS, [1, "a", "=A5*2"]]}, "cell C5: a formula"),
        ({"data": [*ROWS, [7.125, "Total", 7]]}, "row 5.*totals"),
        ({}, "empty"),
    ],
)
def test_a_workbook_in_doubt(sheets, message):
    with pytest.raises(ValueError, match=message):
        opened(workbook(**sheets)).prepare_data()


@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 10_000), ("MAX_CELLS", 8)])
def test_a_workbook_has_the_same_limits(limit, value, monkeypatch):
    assert Path(workbook(data=ROWS)).stat().st_size < 10_000
    monkeypatch.setattr(reading, limit, value)
    with pytest.raises(ValueError, match="limit"):
        opened("table.xlsx").prepare_data()


def test_a_dataframe_is_read_and_not_stored():
    assert_has_the_rows(opened(pd.DataFrame(ROWS[1:], [7, 7, 2], ROWS[0])))
    # With these columns a DataFrame has an attribute for each argument of its constructor.
    assert describe(opened(frame("data", "dtype", "y")))["init_args"]["path"] == {"unsaved": "InMemoryTable"}


def test_the_command_line_gives_a_path():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(mw.TableDataModule, "data")
    given = parser.parse_args(["--data.path=2024", "--data.targets={NR-*: binary}", "--data.ignore=[id]"]).data
    assert (given.path, given.targets, given.ignore) == ("2024", {"NR-*": "binary"}, ["id"])


def test_typed_columns_honour_missing_values():
    table = pd.DataFrame({"x": pd.array([1, None, -9, 3], "Int64"), "y": [1.0, -9.0, 2.0, 3.0]})
    rows = opened(table, missing_values=[-9]).dataset("all")
    assert rows.inputs.flatten().nan_to_num(0).tolist() == [1, 0, 0, 3]
    assert rows.targets["y"].nan_to_num(0).tolist() == [1, 0, 2, 3]


def test_patterns_take_only_columns_without_another_role():
    table = frame("s-1", "s-2", "s-id", "s-size", "fp1", "fp2", "other").assign(split="train", site=[1, 2] * 3)
    roles = {"split_column": "split", "group_column": "site", "ignore": ["*id"], "categorical": ["*2"]}
    module = opened(table, {"s*": "regression"}, inputs=["s-size", "*"], **roles)
    assert list(module.tasks) == ["s-1", "s-2"]
    assert (list(module.encoder.numeric), list(module.encoder.categorical)) == (["s-size", "fp1", "other"], ["fp2"])
    assert opened(table, {"S-?": "regression"}, **roles).encoder.columns == ["s-size", "fp1", "other", "fp2"]


def test_a_name_wins_over_a_pattern():
    table = frame("x[1]", "x1", "a*", "ab", "m [g] 1", "y1").assign(y2=[0, 1] * 3)
    module = opened(table, {"y*": "regression", "y2": "binary"}, inputs=["x[1]", "a*", "m [g]*"])
    assert module.encoder.columns == ["x[1]", "a*", "m [g] 1"]
    assert {name: type(task) for name, task in module.tasks.items()} == {"y1": mw.Regression, "y2": mw.Binary}


def test_a_pattern_finds_the_header():
    module = opened(written(b"years of data\n,ok,y\n0,yes,1\n1,no,2\n"), {"y*": "regression"})
    assert module.dataset("all").targets["y"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({key: ["z*"]}, rf"matches 'z\*' in `{key}`") for key in ("inputs", "ignore")),
        ({"categorical": ["z*"]}, r"matches 'z\*' in `columns`"),  # it is short for that setting
        ({"inputs": ["y*"]}, "without another role"),
        ({"inputs": ["Y"]}, "one column for both"),
        ({"ignore": ["y"]}, "one role"),
        ({"ignore": "x"}, "must be a list"),
        ({"targets": {"y*": "binary", "*y": "regression"}}, "both binary and regression"),
    ],
)
def test_a_choice_of_columns_that_cannot_be_meant(arguments, message):
    with pytest.raises(ValueError, match=message):
        opened(frame("x", "y"), **arguments).prepare_data()


def test_a_state_keeps_what_the_patterns_matched():
    table = frame("x1", "y1", "y2")
    later = opened(table.assign(x2=1.0, y3=2.0), {"y*": "regression"}, inputs=["x*"])
    first = opened(table, {"y*": "regression"}, inputs=["x*"])
    later.adopt(first.encoder, first.tasks, first.split_record)  # as a Trainer does when it resumes a run
    later.load_state_dict(first.state_dict())
    assert (list(later.dataset("train").targets), later.encoder.columns) == (["y1", "y2"], ["x1"])


def test_columns_that_differ_in_case_are_two():
    table = frame("t", "T", "Y")
    encoder = opened(table).encoder
    assert encoder.encode(table[["T", "t"]]).numpy() == pytest.approx(table[["t", "T"]].to_numpy())
    with pytest.raises(ValueError, match="one column for both 't' and 'T'"):
        encoder.encode(table[["T"]])


def test_an_empty_column_is_skipped_unless_it_is_named(caplog):
    table = frame("x", "y1").assign(remarks=None, y2=np.nan)
    module = opened(table, {"y*": "regression"})
    assert (module.encoder.columns, list(module.tasks)) == (["x"], ["y1"])
    assert all(name in caplog.text for name in ("remarks", "y2"))
    with pytest.raises(ValueError, match="'remarks': no training row"):
        opened(table, {"y1": "regression"}, inputs=["x", "remarks"]).prepare_data()


def test_notes_on_a_wide_table_are_short(caplog):
    table = frame(*(f"{letter}{index}" for letter in "xy" for index in range(60)))
    table.iloc[0] = np.nan
    with caplog.at_level("INFO", "mtl_mwgrad"):
        opened(table, {"y*": "regression"}).prepare_data()
    assert "60 labels are missing" in caplog.text
    assert sum(map(len, caplog.messages)) < 200
