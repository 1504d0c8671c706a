import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.tables.reading import reader as reading

CLEAN = """kind,site,length,count,mass,part
oak,Orléans,1.5,1200,10.25,train
elm,Köln,,3,20.5,train
,Orléans,2.5,7,,train
oak,Köln,4.5,2,40.75,train
elm,Oslo,1000.5,5,50.5,test
"""
NAN = float("nan")


def opened(content=CLEAN, name="table.csv", **arguments):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    defaults = {"targets": {"kind": "classification", "mass": "regression"}, "split_column": "part"}
    return mw.TableDataModule(name, **defaults | arguments)


def assert_reads_as_clean(module):
    rows = module.dataset("all")
    cells = [[1.5, 1200, 1], [NAN, 3, 0], [2.5, 7, 1], [4.5, 2, 0], [1000.5, 5, NAN]]
    assert_close(rows.inputs, torch.tensor(cells), equal_nan=True)
    assert_close(rows.targets["mass"].float(), torch.tensor([10.25, 20.5, NAN, 40.75, 50.5]), equal_nan=True)
    assert rows.targets["kind"].tolist() == [1, 0, -100, 1, 0]
    assert list(module.encoder.categorical.values()) == [["Köln", "Orléans"]]
    assert module.tasks["kind"].classes == ["elm", "oak"]


HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
STYLES = {
    "clean": CLEAN,
    "utf-8-sig": CLEAN.encode("utf-8-sig"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "excel's hint": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace("1000,5", "1.000,5").replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "title": '"Trees" by kind, site and mass\nMeasured in May,,,,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("train\n", "train\n\n,,,,,\n"),
    "empty column": CLEAN.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , ").replace("oak", '"oak"').replace("elm", "elm\xa0"),
    "header case": HEADER.upper() + "\n" + BODY,
    "decomposed accents": CLEAN.replace("é", "e\u0301", 1),
    "saved index": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    **{
        word: CLEAN.replace(",,", f",{word},").replace("\n,", f"\n{word},")
        for word in ("NA", "n/a", "NULL", "?", "#N/A")
    },
}


@pytest.mark.parametrize("style", STYLES)
def test_a_file_as_people_save_it(style):
    assert_reads_as_clean(opened(STYLES[style]))


def test_parquet():
    pd.read_csv(io.StringIO(CLEAN), dtype={"site": "category"}).to_parquet("table.parquet")
    assert_reads_as_clean(opened(None, "table.parquet"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2.5", "2.5 cm"), "row 4, column 'length': '2.5 cm' is not a number"),
        (CLEAN.replace("20.5", "heavy"), "row 3, column 'mass': 'heavy' is not a number"),
        (CLEAN.replace("20.5", '"20,5"'), "row 3, column 'mass'.*decimal mark"),
        (CLEAN.replace("20.5", "1e999"), "row 3, column 'mass'.*infinite"),
        (CLEAN.replace("20.5", "20,5"), "row 3: 7 cells"),
        (CLEAN[:-11], "row 6: 4 cells.*'mass'"),
        (CLEAN.replace("Köln", '"Köln'), "row 3: a quote"),
        (CLEAN.replace("elm,Oslo", "ELM,Oslo"), "row 6, column 'kind'.*letter case"),
        (CLEAN.replace("\n,", "\nNone,"), "row 4, column 'kind'.*class or a missing label"),
        (CLEAN.replace("test", "holdout"), "row 6, column 'part'"),
        (CLEAN.replace("count", "length"), "columns 3 and 4"),
        (CLEAN.replace("mass", "mas"), "no column 'mass'. Did you mean mas"),
        ("kind;mass;x;part\noak;1.250;1;train\nelm;2.500;2;train\n", "row 2, column 'mass'.*Set `decimal`"),
        (CLEAN + "Total,,1009,1217,122,\n", "row 7, column 'kind'.*totals"),
        (HEADER, "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
    ],
    ids=range(17),
)
def test_what_is_in_doubt_is_named(content, message):
    with pytest.raises(ValueError, match=message):
        opened(content).prepare_data()


def test_options_settle_the_doubt():
    text = "kind;mass;zip;part\nДуб;1.250;01;train\nNone;2.500;10;train\n".encode("cp1251")
    module = opened(text, encoding="cp1251", decimal=",", missing_values=[], categorical=["zip"])
    assert module.dataset("all").targets["mass"].tolist() == [1250, 2500]
    assert module.tasks["kind"].classes == ["None", "Дуб"]
    assert module.encoder.categorical == {"zip": ["01", "10"]}


def test_only_training_rows_are_fitted_and_outliers_are_bounded():
    module = opened()
    assert module.encoder.numeric["length"][0] == 2.5
    assert module.tasks["mass"].mean == pytest.approx(np.mean([10.25, 20.5, 40.75]))
    features = module.encoder(module.dataset("all").inputs)
    assert 4.9 < features.abs().max() <= 5
    assert features[1, [0, 2]].tolist() == [0, 1]  # the median, and the flag for "missing"
    assert features[4, 3:].tolist() == [0, 0]  # a site that training never saw


def numbered(rows):
    return "x,kind,mass\n" + "".join(f"{row},{row % 2},{row}\n" for row in rows)


def test_a_seeded_split_is_a_repeatable_partition():
    def parts(**arguments):
        module = opened(numbered(range(100)), split_column=None, **arguments)
        return [module.dataset(split).inputs.flatten().tolist() for split in ("train", "val", "test")]

    train, val, test = parts()
    assert (len(val), len(test), sorted(train + val + test)) == (10, 20, list(range(100)))
    assert parts()[2] == test != parts(split_seed=1)[2]


@pytest.mark.parametrize("limit", ["MAX_ROW_BYTES", "MAX_ROW_CELLS", "MAX_CELL_BYTES"])
def test_a_table_beyond_the_limits_is_refused(limit, monkeypatch):
    monkeypatch.setattr(reading, limit, 1)
    with pytest.raises(ValueError, match="limit"):
        opened().prepare_data()
