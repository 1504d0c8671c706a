"""Cells that hold several things: tags, vectors, and the labels of a multilabel target."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import mwgrad, newest_run
from tests.tables.single_column import column_of, encoded, table_of

LISTS = [["oak"], ["elm", "oak"], ["red ash", "elm"], ["red ash"], ["oak", "red ash", "elm"], ["oak", "red ash"]] * 2
HOT = torch.tensor([[tag in each for tag in ("elm", "oak", "red ash")] for each in LISTS]).float()
SPELLINGS = [list, tuple, np.array, "|".join, "; ".join, ",".join, repr]
NUMBERS = np.arange(24).reshape(8, 3) ** 2 / 4


def labelled(cells, kind="multilabel"):
    frame = pd.DataFrame({"x": np.arange(len(cells)) / 3, "y": cells})
    return mw.TableDataModule(frame, {"y": kind}, val_fraction=0, test_fraction=0)


@pytest.mark.parametrize("spelled", SPELLINGS)
def test_tags_and_labels_in_any_spelling(spelled):
    cells = list(map(spelled, LISTS))
    assert column_of(cells).tags == ("elm", "oak", "red ash")
    assert_close(encoded(cells), HOT)
    assert labelled(cells).tasks["y"].classes == ["elm", "oak", "red ash"]
    assert_close(labelled(cells).dataset("all").targets["y"], HOT)


@pytest.mark.parametrize(("first", "then"), [(list, "|".join), ("|".join, list), (list, repr)])
def test_a_model_reads_lists_in_another_spelling(first, then):
    assert_close(table_of(list(map(first, LISTS))).encoder.encode({"x": list(map(then, LISTS))}), HOT)


@pytest.mark.parametrize("items", [pa.string_view(), pa.dictionary(pa.int32(), pa.string())])
def test_lists_of_the_types_that_polars_gives(items):
    table = pa.table({"x": pa.array(LISTS, pa.large_list(items))})
    assert_close(table_of(LISTS).encoder.encode(table), HOT)


def test_a_dict_with_lists_may_be_one_row():
    data = mw.TableDataModule(pd.DataFrame({"x": LISTS, "n": range(12), "y": 1.0}), {"y": "regression"})
    assert data.encoder.encode({"x": ["oak", "elm"], "n": 5}).tolist() == [[1, 1, 0, 5]]


def test_only_declared_tags_are_cut_at_spaces():
    cells = [" ".join(each).replace("red ", "") for each in LISTS]
    assert column_of(cells).kind == "category"
    assert column_of(cells, columns={"x": "tags"}).tags == ("ash", "elm", "oak")


@pytest.mark.parametrize(
    "cells",
    [
        ["Lyon, France", "Graz, Austria", "Nice, France"] * 4,
        ["1,250", "12", "1,250,000"] * 4,
        ["Jan 5, 2020", "Feb 11, 2021"] * 4,
        ["555 123 4567", "555 321 7654"] * 4,
        ["[0, 10)", "[10, 20)", "[20, 30)"] * 4,
    ],
)
def test_other_cells_with_separators_are_no_lists(cells):
    assert column_of(cells).kind not in ("tags", "vector")


def test_whole_numbers_are_tags_if_their_count_varies():
    assert column_of([[3], [3, 17], [], [17, 5]] * 3).tags == ("3", "5", "17")
    assert column_of([[3, 4], [3, 17]] * 3).kind == "vector"


def test_rare_and_new_tags_share_a_pool():
    data = table_of([["common", f"rare{row}"] for row in range(60)])
    assert data.encoder.encode({"x": [["common"], ["new"], [], None]}).tolist() == [[1, 0], [0, 1], [0, 0], [0, 0]]


@pytest.mark.parametrize(
    "spelled",
    [list, np.array, str, lambda row: str(row.tolist()), *(lambda row, s=s: s.join(map(str, row)) for s in "|;, ")],
)
def test_a_vector_in_any_spelling(spelled):
    assert_close(encoded(list(map(spelled, NUMBERS))), torch.tensor(NUMBERS).float())


def test_a_missing_vector_is_flagged():
    data = table_of([None, *NUMBERS])
    assert data.encoder(data.dataset("all").inputs)[0].tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        ([1.5, 2.0], "row 9, column 'x'.*holds 2 numbers, and the column's cells hold 3"),
        ([1.5, 2.0, np.inf], "row 9, column 'x'.*is infinite"),
        ("oak", "row 9, column 'x'.*is no list"),
    ],
)
def test_a_faulty_vector_is_named(odd, message):
    with pytest.raises(ValueError, match=message):
        column_of([*NUMBERS, odd])


@pytest.mark.parametrize("nested", [lambda n: [[n, 2]], lambda n: [{"a": n}]])
def test_nested_cells_are_skipped_with_a_warning(nested, caplog):
    frame = pd.DataFrame({"x": np.arange(60) / 3, "nested": list(map(nested, range(60))), "y": 1.0})
    assert [column.name for column in mw.TableDataModule(frame, {"y": "regression"}).schema.inputs] == ["x"]
    assert "nested" in caplog.text


@pytest.mark.parametrize("spelled", [list, ";".join, "|".join, " ".join, repr])
def test_several_photos_in_a_cell_are_refused(spelled):
    with pytest.raises(ValueError, match=r"row 2, column 'x'.*one photo.*a column of its own"):
        column_of([spelled(["a.png"]), spelled(["b.png", "c.png"]), spelled(["d.png"])])


def test_an_empty_cell_is_unknown_and_an_empty_list_has_no_label():
    assert labelled(["a|b", "[]", "a", None]).dataset("all").targets["y"].nan_to_num(9).tolist() == [
        [1, 1],
        [0, 0],
        [1, 0],
        [9, 9],
    ]


def test_a_label_that_the_model_lacks_is_named():
    first, second = labelled(["a|b", "a"]), labelled(["a", "a|c"])
    second.adopt(first.encoder, first.tasks)
    with pytest.raises(ValueError, match="row 2, column 'y': 'c' is none of the model's labels"):
        second.prepare_data()


def test_a_list_of_flags_is_not_taken_for_labels():
    with pytest.raises(ValueError, match="a flag per label"):
        labelled([[0, 1, 1], [1, 0, 0]]).prepare_data()


@pytest.mark.parametrize(("spelled", "warns"), [("|".join, True), (list, True), ("-".join, False)])
def test_classes_that_look_like_lists_get_a_warning(spelled, warns, recwarn):
    labelled(list(map(spelled, LISTS)), "classification").prepare_data()
    assert any("multilabel" in str(warning.message) for warning in recwarn) == warns


def test_lists_from_the_command_line():
    vectors = np.random.default_rng(0).normal(size=(240, 3))
    pd.DataFrame({"tags": LISTS * 20, "vector": list(vectors), "y": LISTS * 20}).to_parquet("t.parquet")
    data = ["--data", "TableDataModule", "--data.path", "t.parquet", "--data.targets", "{y: multilabel}"]
    mwgrad(
        "train",
        *data,
        "--recipe",
        "smooth",
        "--model.num_particles",
        2,
        "--trainer.max_epochs",
        12,
        "--data.batch_size",
        16,
    )
    mwgrad("predict", "t.parquet", "--ckpt_path", newest_run() / "checkpoints/best.ckpt", "--output", "p.csv")
    predicted = pd.read_csv("p.csv")[[f"y_{label}_prediction" for label in ("elm", "oak", "red ash")]]
    assert predicted[:12].to_numpy().tolist() == HOT.tolist()
