"""Finding a file's header, and its columns by name."""

from pathlib import Path

import pandas as pd
import pytest

import mtl_mwgrad as mw


def opened(source, targets, **arguments):
    return mw.TableDataModule(source, targets, val_fraction=0, test_fraction=0, **arguments)


def written(text):
    Path("table.csv").write_text(text)
    return "table.csv"


@pytest.mark.parametrize(
    "text",
    [
        ",size,spam\n0,1,ham\n1,2,spam\n2,3,ham\n",
        "size,spam,,\n1,ham,,\n2,spam,,\n3,ham,,\n",
        "Mails\n\n,size,spam\n0,1,spam\n1,2,ham\n2,3,ham\n",
        "Is it,spam\n,size,spam\n0,1,spam\n1,2,ham\n2,3,ham\n",
    ],
)
def test_an_example_that_holds_a_name_is_not_the_header(text):
    data = opened(written(text), {"spam": "binary"})
    assert (data.encoder.columns, data.dataset("all").inputs.flatten().tolist()) == (["size"], [1, 2, 3])


def test_a_class_that_is_given_as_the_target_finds_no_header():
    with pytest.raises(ValueError, match=r"no column 'spam'.*It has: size, label"):
        opened(written("size,label\n1,spam\n2,ham\n3,spam\n4,ham\n"), {"spam": "binary"}).prepare_data()


def test_spaces_underscores_and_case_do_not_matter_unless_two_columns_match():
    encoder = opened(pd.DataFrame({"bill_length_mm": [1, 2], "x1_1": [3, 4], "y": [1, 2]}), {"Y": "regression"}).encoder
    for header in ("Bill Length Mm,X1 1", "BillLengthMM,x_1__1"):
        assert encoder.encode(written(f"{header}\n5,6\n")).tolist() == [[5, 6]]
    assert encoder.encode({"Bill Length Mm": 7, "bill_length_mm": 5, "x1_1": 6}).tolist() == [[5, 6]]
    with pytest.raises(ValueError, match="columns 1 and 2 are both 'bill_length_mm'"):
        encoder.encode({"Bill Length Mm": 7, "billlength mm": 5, "x1_1": 6})
    with pytest.raises(ValueError, match="no column 'x1_1'"):
        encoder.encode({"bill_length_mm": 5, "x11": 6})


def test_a_blank_header_has_the_name_that_pandas_gives_it():
    assert opened(written(",x,y\n0,1,2\n1,2,4\n"), {"y": "regression"}, ignore=["Unnamed: 0"]).encoder.columns == ["x"]


def test_columns_may_be_named_by_integers():
    data = opened(pd.DataFrame([[1, 2, 3], [4, 5, 7]]), {2: "regression"}, ignore=[0])
    assert data.encoder.encode(pd.DataFrame([[8, 9]])).tolist() == [[9]]
