"""Files as they are published: nothing in them is dropped or invented, and a small one cannot unpack to much."""

import gzip
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import mtl_mwgrad as mw
from mtl_mwgrad.tables.reading import arrow, reader, source
from mtl_mwgrad.tables.reading.opening import open_table
from tests.helpers import mwgrad, newest_run
from tests.tables.single_column import column_of, encoded

FILES = {
    "JSON Lines": '{"size": 1.5, "soil": "red clay", "y": 1}\n\n{"soil": "sand", "y": -1}\n'
    '{"y": 1, "size": 3, "soil": "sand"}',
    "ARFF": "% Plots\n@RELATION plots\n@attribute size numeric\n@attribute 'soil' {sand, 'red clay'}\n"
    "@attribute y {-1,1}\n@data\n1.5,'red clay',1\n% a note\n?, sand, -1\n3,sand,1\n",
    "sparse ARFF": "@relation plots\n@attribute size real\n@attribute soil {sand,'red clay'}\n@attribute y {-1,1}\n"
    "@data\n{0 1.5, 1 'red clay', 2 1}\n{0 ?}\n{0 3,2 1}\n",
    "aligned": '3\nsize soil y \na.x 1.5 "red clay"  1\nb.x  NA sand -1\nc.x   3 sand  1\n',
}


def opened(content, **arguments):
    if not isinstance(content, Path):
        Path("table").write_bytes(content if isinstance(content, bytes) else content.encode())
    arguments = {"val_fraction": 0, "test_fraction": 0, "targets": {"y": "binary"}} | arguments
    return mw.TableDataModule(content if isinstance(content, Path) else "table", **arguments)


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode())])
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_a_published_format(name, pack, is_large, monkeypatch):
    monkeypatch.setattr(source, "LARGE_MEMORY", 0 if is_large else 10**9)
    data = opened(pack(FILES[name]), inputs=["size", "soil"])
    assert data.encoder.categorical == {"soil": ["red clay", "sand"]}
    assert data.dataset("all").inputs.nan_to_num(9).tolist() == [[1.5, 0], [9, 1], [3, 1]]
    assert data.dataset("all").targets["y"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("name", "faulty", "row"),
    [("JSON Lines", '\n{"size": ', 5), ("ARFF", "4,sand\n", 11), ("aligned", "d.x 1 a 1 1\n", 6)],
)
def test_a_faulty_row_is_named(name, faulty, row):
    with pytest.raises(ValueError, match=f"row {row}"):
        opened(FILES[name] + faulty).prepare_data()


@pytest.mark.parametrize(
    "content",
    [b"SQLite format 3\0", b"ARROW1\0\0", b'[{"y": 1}]', b"<html><table>", b"1 2:0.5 7:1\n0 3:1\n"],
)
def test_an_unknown_format_is_refused_as_such(content):
    with pytest.raises(ValueError, match=r"in a format that cannot be read.*Save it as CSV"):
        opened(content).prepare_data()


def test_a_file_of_other_bytes_is_refused():
    with pytest.raises(ValueError, match="is not UTF-8 text"):
        opened(bytes(range(256))).prepare_data()


@pytest.mark.parametrize("second", [["", "Response", "Response"], ["kg", "Response", "Response"]])
def test_a_second_header_is_left_out_with_a_warning(second, caplog):
    rows = [[str(row * 1.5), ("Town", "Farm")[row % 2], ("Yes", "No")[row % 3 % 2]] for row in range(60)]
    data = opened("\n".join(map(",".join, [["mass", "home", "y"], second, *rows])))
    assert sorted(data.tasks["y"].classes) == ["No", "Yes"]
    assert "row 2 looks like a second header" in caplog.text
    assert len(data.encoder.encode("table")) == 60
    assert len(data.encoder.encode(pd.DataFrame(rows, columns=["mass", "home", "y"]))) == 60


def test_a_second_header_in_memory_is_refused():
    rows = [[("Town", "Farm")[row % 2], ("Yes", "No")[row % 3 % 2]] for row in range(60)]
    frame = pd.DataFrame([["Response", "Response"], *rows], columns=["home", "y"])
    with pytest.raises(ValueError, match=r"row 1 looks like a second header.*Drop the row"):
        mw.TableDataModule(frame, {"y": "classification"}).prepare_data()
    assert mw.TableDataModule(frame[1:], {"y": "classification"}).tasks["y"].classes == ["No", "Yes"]
    assert len(mw.TableDataModule(frame[::-1], {"y": "classification"}).dataset("all")) == 61


def test_a_first_row_with_one_rare_value_is_an_example():
    rows = [f"{row},{'Town' if row else 'Castle'},{row % 2}" for row in range(60)]
    assert len(opened("\n".join(["mass,home,y", *rows])).dataset("all")) == 60


@pytest.mark.parametrize(("last", "warns"), [("5", True), ("", False)])
def test_a_filled_column_without_a_name_is_named(last, warns, caplog):
    opened(f",x,y,\n0,1.5,0,{last}\n1,2.5,1,\n").prepare_data()
    assert ("without a name" in caplog.text) == warns


def test_formulas_that_were_never_computed_are_refused():
    book = openpyxl.Workbook()
    for row in [["x", "y"], [1, 10], [2, "=A3*10"]]:
        book.active.append(row)
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("zero.xlsx", "w") as zero:
        for name in plain.namelist():  # as XlsxWriter stores them
            zero.writestr(name, re.sub(rb"</f>(<v ?/>|<v></v>)", b"</f><v>0</v>", plain.read(name)))
    with pytest.raises(ValueError, match="cell B3: a formula"):
        open_table(Path("zero.xlsx"), ["y"]).whole()


def test_formatted_cells_do_not_count_towards_a_sheets_extent(monkeypatch):
    book = openpyxl.Workbook()
    for number, row in enumerate([["x", "y"], [1, 0], [2, 1]], 1):
        book.active.append(row)
        book.active.cell(number, 16384).number_format = "0.0"
    book.save("t.xlsx")
    monkeypatch.setattr(reader, "MAX_CELLS", 100)
    assert open_table(Path("t.xlsx"), ["y"]).whole().frame.shape == (2, 2)


def test_only_the_columns_that_are_asked_for_are_unpacked(monkeypatch):
    table = pa.table({"x": [1.5, 2.5], "note": ["a", "a" * 2000], "y": [0, 1]})
    parquet.write_table(table, "t.parquet")
    monkeypatch.setattr(reader, "MAX_CELL_BYTES", 1000)
    with pytest.raises(ValueError, match="row 2, column 'note': the cell is beyond the limit"):
        opened(Path("t.parquet")).prepare_data()
    read, cells = [], arrow.ParquetReader._cells
    monkeypatch.setattr(arrow.ParquetReader, "_cells", lambda *given: read.append(given[2].name) or cells(*given))
    opened(Path("t.parquet"), ignore=["note"]).encoder.encode("t.parquet")
    assert read == ["x", "y", "x"]


def test_values_that_differ_only_in_letter_case_are_one_category(caplog):
    cells = ["3x3", "3X3", "3x3", "4x4"]
    assert column_of(cells).categories == ("3x3", "4x4")
    assert "'3X3' and '3x3'" in caplog.text
    assert encoded(cells).flatten().tolist() == [0, 0, 0, 1]
    assert len(column_of(cells, categorical=["x"]).categories) == 3


@pytest.mark.parametrize(("role", "cell"), [("group_column", "K"), ("time_column", 5), ("split_column", "other")])
def test_evaluating_all_rows_splits_nothing(role, cell, capsys):
    x = np.random.default_rng(0).normal(size=120)
    by = np.resize(["train", "train", "val", "test"] if role == "split_column" else np.arange(10), 100)
    pd.DataFrame({"by": by, "x": x[:100], "y": x[:100]}).to_csv("first.csv", index=False)
    pd.DataFrame({"by": cell, "x": x[100:], "y": x[100:]}).to_csv("new.csv", index=False)
    data = ["--data", "TableDataModule", "--data.path", "first.csv", "--data.targets", "{y: regression}"]
    mwgrad("train", *data, f"--data.{role}", "by", "--recipe", "none", "--trainer.max_epochs", 1)
    flags = ["--ckpt_path", newest_run() / "checkpoints/best.ckpt", "--split", "all", "--output", "all.json"]
    capsys.readouterr()
    mwgrad("evaluate", *flags, "--data.path", "new.csv")
    assert json.loads(Path("all.json").read_text())["examples"] == 20
    assert "training row" not in capsys.readouterr().out
    mwgrad("evaluate", *flags)
    assert "of the 100 rows are left out" in capsys.readouterr().out
