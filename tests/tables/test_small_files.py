"""Small files are read together, and each row still knows its file, its number and its folder's keys."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtl_mwgrad as mw
from mtl_mwgrad.tables.reading import reader, source
from mtl_mwgrad.tables.reading.arrow import ParquetReader
from mtl_mwgrad.tables.reading.opening import open_table

#: By the suffix, the number of a file's first row.
FIRST_ROW = {"parquet": 1, "csv": 2, "jsonl": 1}
LONG_ID = 2**60 + 1


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    monkeypatch.setattr(source, "PIECE_ROWS", 100)
    if request.param == "large":
        monkeypatch.setattr(source, "LARGE_ROWS", 10)
    return request.param


def write(frame, name):
    path = Path("log", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        getattr(frame, f"to_{path.suffix[1:]}")(path, index=False)


def rows(start, count):
    number = np.arange(start, start + count)
    return pd.DataFrame({"x": number + 0.5, "word": [f"w{n % 3}" for n in number], "y": np.sin(number)})


def pieces(*names):
    return list(open_table(Path("log"), names).pieces("Reading"))


@pytest.mark.parametrize("suffix", FIRST_ROW)
def test_like_files_share_a_piece(suffix, size):
    expected = []
    for day, count in enumerate([30, 1, 45, 30, 7]):
        write(rows(len(expected), count), f"day={day}/a.{suffix}")
        expected += [(f"log/day={day}/a.{suffix}, row {FIRST_ROW[suffix] + row}", day) for row in range(count)]
    found = pieces("x")
    assert list(map(len, found)) == {"small": [113], "large": [76, 37]}[size]
    assert np.concatenate([piece.numbers("x") for piece in found]).tolist() == rows(0, 113).x.tolist()
    assert [(piece.row(row), day) for piece in found for row, day in enumerate(piece.numbers("day"))] == expected


def test_wide_rows_come_in_shorter_pieces(monkeypatch):
    monkeypatch.setattr(source, "LARGE_ROWS", 10)
    for index in range(4):
        write(rows(10 * index, 10), f"{index}.parquet")
    width = source.PIECE_MEMORY // source.ENCODING_MEMORY // 15
    assert list(map(len, open_table(Path("log"), ["x"]).pieces("Encoding", width))) == [15, 15, 10]


@pytest.mark.parametrize("suffix", FIRST_ROW)
def test_a_faulty_cell_is_named_by_its_file_and_row(suffix, size):
    for index in range(6):
        frame = rows(20 * index, 20).astype({"y": str})
        if index == 3:
            frame.loc[4, "y"] = "much"
        write(frame, f"{index}.{suffix}")
    with pytest.raises(ValueError, match=f"3.{suffix}, row {FIRST_ROW[suffix] + 4}, column 'y': 'much'"):
        mw.TableDataModule("log", {"y": "regression"}).dataset("train")


def test_a_cell_beyond_the_limit_is_named_by_its_file_and_row(size, monkeypatch):
    monkeypatch.setattr(reader, "MAX_CELL_BYTES", 50)
    for index in range(3):
        frame = rows(0, 10)
        if index == 2:
            frame.loc[6, "word"] = "w" * 51
        write(frame, f"{index}.parquet")
    with pytest.raises(ValueError, match=r"2\.parquet, row 7, column 'word'"):
        pieces("word")


@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
def test_a_long_id_is_not_rounded_for_another_files_floats(suffix, monkeypatch):
    monkeypatch.setattr(source, "LARGE_ROWS", 1)
    for index, cell in enumerate([LONG_ID, LONG_ID + 1, 0.5]):
        write(pd.DataFrame({"x": [cell]}), f"{index}.{suffix}")
    words = [word for piece in pieces("x") for word in piece.spelled("x").tolist()]
    assert words == [str(LONG_ID), str(LONG_ID + 1), "0.5"]


def test_an_index_that_is_not_stored_is_counted_in_each_file(size):
    Path("log").mkdir()
    for index in range(2):
        rows(0, 8).rename_axis("line").to_parquet(f"log/{index}.parquet")
    assert np.concatenate([piece.numbers("line") for piece in pieces("line")]).tolist() == 2 * list(range(8))


def test_each_files_row_of_units_is_left_out(monkeypatch):
    monkeypatch.setattr(source, "LARGE_ROWS", 10)
    units = pd.DataFrame({"x": ["metres"], "y": ["seconds"]})
    few_values = pd.DataFrame({"x": np.arange(30) % 3, "y": np.arange(30) % 2})  # among these, units would recur too
    for index in range(4):
        write(pd.concat([units, few_values]), f"{index}.csv")
    data = mw.TableDataModule("log", {"y": "regression"}, val_fraction=0, test_fraction=0)
    assert data.dataset("all").inputs[:, 0].tolist() == 4 * few_values.x.tolist()


@pytest.mark.parametrize("has_room", [True, False])
def test_small_files_are_read_once_as_far_as_memory_allows(has_room, monkeypatch):
    monkeypatch.setattr(source, "LARGE_ROWS", 10)
    monkeypatch.setattr(source, "PIECE_ROWS", 40)
    if not has_room:
        monkeypatch.setattr(source, "LARGE_MEMORY", 1)
    for index in range(4):
        write(rows(20 * index, 20), f"{index}.parquet")
    reads = Counter()
    frames_of_all = ParquetReader.frames_of_all

    def counted(self, readers, places):
        reads[self.path.name] += 1
        return frames_of_all(self, readers, places)

    monkeypatch.setattr(ParquetReader, "frames_of_all", counted)
    data = mw.TableDataModule("log", {"y": "regression"}, val_fraction=0, test_fraction=0)
    assert data.dataset("train").inputs[:, 0].tolist() == rows(0, 80).x.tolist()
    assert reads["0.parquet"] == 1
    assert (reads["2.parquet"] == 1) == has_room
