"""The same rows give the same schema and tensors in each container, whole and in pieces."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.reading import source
from mtl_mwgrad.tables.schema import Schema

ROWS = 120


@pytest.fixture(autouse=True, params=[10**9, 0], ids=["whole", "in pieces"])
def _limits(request, monkeypatch):
    monkeypatch.setattr(source, "LARGE_MEMORY", request.param)
    monkeypatch.setattr(source, "PIECE_ROWS", 60)


def plain():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)).round(6), columns=["x", "y"])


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
    assert [slot for _, slot in found.schema.slots] == [slot for _, slot in expected.schema.slots]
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


def as_csv(frame):
    frame.to_csv("t.csv")
    return "t.csv"


def through_arrow(frame):
    """As Polars and Hugging Face hand it back, without pandas' metadata."""
    return pa.Table.from_pandas(frame, preserve_index=True).replace_schema_metadata().to_pandas()


@pytest.mark.parametrize("store", [pa.Table.from_pandas, as_parquet, as_csv, through_arrow])
def test_an_index_without_a_name_is_no_input(store, caplog):
    frame = plain().query("x > -1")
    assert_same(opened(store(frame)), opened(frame))
    assert "without a name" not in caplog.text


@pytest.mark.parametrize("store", [pd.DataFrame, pa.Table.from_pandas, as_parquet])
@pytest.mark.parametrize("index", [pd.Index(np.arange(ROWS) / 4, name="depth"), pd.RangeIndex(2, 242, 2, name="depth")])
def test_an_index_with_a_name_is_a_column(store, index):
    assert_same(opened(store(plain().set_axis(index))), opened(plain().assign(depth=index)))


@pytest.mark.parametrize("store", [pa.table, as_parquet])
def test_a_range_that_no_longer_fits_the_rows_is_no_column(store):
    table = pa.Table.from_pandas(plain().set_axis(pd.RangeIndex(2, 242, 2, name="depth")))
    assert opened(store(table.slice(9))).encoder.columns == ["x"]


def users():
    known = [{"age": 20.5 + row % 7, "home": {"town": ("Ulm", "Rye")[row % 2]}} for row in range(60)]
    return plain().assign(user=[None] * 60 + known)


STRUCTS = [pd.DataFrame, pa.Table.from_pandas, as_parquet, as_json_lines]


@pytest.mark.parametrize("store", [*STRUCTS, in_halves(as_parquet), in_halves(as_json_lines)])
def test_the_fields_of_a_struct_are_columns(store):
    fields = pd.json_normalize([user or {} for user in users().user]).add_prefix("user.")
    table = store(users())
    assert_same(opened(table), opened(plain().join(fields)))
    assert opened(table, ignore=["user"]).encoder.columns == ["x"]
    assert opened(table, inputs=["user.home"]).encoder.columns == ["user.home.town"]


@pytest.mark.parametrize("store", STRUCTS)
def test_a_struct_that_is_always_null_has_missing_fields(store):
    encoded = opened(users()).encoder.encode(store(users()[:2]))
    assert encoded.isnan().tolist() == [[False, True, True]] * 2


@pytest.mark.parametrize("store", STRUCTS[:3])
def test_a_model_that_read_a_whole_struct_still_does(store):
    encoder = mw.TableEncoder.of(Schema((Category("user", categories=("other", str(users().user[60]))),)))
    assert encoder.encode(store(users()[60:61])).tolist() == [[1]]


@pytest.mark.parametrize("store", STRUCTS)
def test_a_list_of_structs_is_no_input(store, caplog):
    table = store(plain().assign(basket=[[{"item": row % 3}] for row in range(ROWS)]))
    assert opened(table).encoder.columns == ["x"]
    assert "nested in them: basket" in caplog.text
    with pytest.raises(ValueError, match=r"column 'basket'.*Flatten"):
        opened(table, inputs=["x", "basket"]).prepare_data()


@pytest.mark.parametrize("store", STRUCTS[:3])
def test_a_struct_that_holds_a_file_is_no_input(store):
    table = store(plain().assign(photo=[{"bytes": b"\x89PNG", "path": f"{row}.png"} for row in range(ROWS)]))
    assert opened(table).encoder.columns == ["x"]


def test_int96_dates_keep_their_century():
    frame = plain().assign(until=np.resize(np.array(["1500-01-01", "2024-03-05", "9999-12-31"], "M8[us]"), ROWS))
    assert_same(opened(as_parquet(frame, use_deprecated_int96_timestamps=True, store_schema=False)), opened(frame))


def as_class_label(frame):
    features = {"zip": {"names": list("abc"), "_type": "ClassLabel"}, "x": {"dtype": "float64", "_type": "Value"}}
    about = {"huggingface": json.dumps({"info": {"features": features}})}
    return pa.Table.from_pandas(frame.astype({"zip": int})).replace_schema_metadata(about)


@pytest.mark.parametrize(
    "store",
    [
        pa.Table.from_pandas,
        lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
        as_parquet,
        in_halves(as_parquet),
        as_class_label,
        lambda frame: as_parquet(as_class_label(frame)),
    ],
)
def test_numbers_that_are_declared_categories_are_such(store):
    frame = plain().assign(zip=pd.Categorical(np.arange(ROWS) // 40))
    data = opened(store(frame))
    assert data.encoder.categorical == {"zip": ["0", "1", "2"]}
    assert_same(data, opened(frame))


def as_arff(attribute, cells):
    rows = (f"{row / 4},{cells[row % len(cells)]},{('none', 'soft')[row % 2]}\n" for row in range(ROWS))
    header = f"@relation t\n@attribute x real\n@attribute a {attribute}\n@attribute y {{none, soft}}\n@data\n"
    Path("t.arff").write_text(header + "".join(rows))
    return opened("t.arff", targets={"y": "classification"})


def test_a_value_that_arff_declares_is_not_missing():
    data = as_arff("{bank, none, NA}", ["bank", "none", "NA", "?"])
    assert data.tasks["y"].classes == ["none", "soft"]
    assert data.dataset("all").inputs[:4, 1].nan_to_num(9).tolist() == [0, 2, 1, 9]
    assert data.encoder.encode({"x": 1, "a": "none"}).tolist() == [[1, 2]]


def test_digits_that_arff_declares_a_string_are_no_amounts():
    assert as_arff("string", ["01234", "80331", "10115"]).encoder.categorical == {"a": ["01234", "10115", "80331"]}


@pytest.mark.parametrize(
    ("spelling", "cells"),
    [
        ("dd/MM/yyyy", ["01/02/2024", "03/02/2024"]),
        ('"MM.dd.yyyy HH:mm"', ["'02.01.2024 10:00'", "'02.03.2024 10:00'"]),
        ("yyyyMMdd", ["20240201", "20240203"]),
    ],
)
def test_a_date_is_read_as_arff_declares_it(spelling, cells):
    assert "2024-02-01 to 2024-02-03" in as_arff(f"date {spelling}", cells).schema.inputs[1].describe()


@pytest.mark.parametrize("delimiter", [";", "^"])
def test_a_first_line_may_declare_the_delimiter(delimiter):
    Path("t.csv").write_text(f"sep={delimiter}\n" + plain().to_csv(sep=delimiter, index=False))
    assert opened("t.csv").dataset("all").inputs[:, 0].tolist() == pytest.approx(plain().x.tolist())


def test_one_row_may_be_a_dict_with_a_record():
    encoded = opened(users()).encoder.encode({"x": 1, "user": {"age": 21.5, "home": {"town": "Ulm"}}})
    assert encoded.tolist() == [[1, 21.5, 1]]


def test_an_estimator_takes_structs_and_no_index_from_arrow():
    frame = users().query("x > -1")
    regressor = mw.MWGraDRegressor(recipe="smooth", max_epochs=1, model_arguments={"num_particles": 2})
    regressor.fit(pa.Table.from_pandas(frame[["x", "user"]]), frame.y)
    assert regressor.model_.ensemble.encoder.columns == ["x", "user.age", "user.home.town"]
    assert len(regressor.predict(frame[["x", "user"]])) == len(frame)
