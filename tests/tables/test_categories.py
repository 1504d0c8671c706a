"""Categories, and the columns that are skipped."""

import numpy as np
import pandas as pd
import pytest

import mtl_mwgrad as mw
from tests.tables.single_column import column_of, table_of

RNG = np.random.default_rng(0)


def inputs_of(cells, **arguments):
    frame = pd.DataFrame({"other": RNG.normal(size=100), **cells, "y": RNG.normal(size=100)})
    return mw.TableDataModule(frame, {"y": "regression"}, **arguments).encoder.columns


def test_a_pandas_category_is_one_whatever_its_values():
    assert column_of(pd.Categorical([100, 20, 100])).categories == ("20", "100")


def test_many_values_keep_the_frequent_ones_and_pool_the_rest():
    cells = ["Peru"] * 30 + ["PERU"] * 2 + ["Chile"] * 30 + [f"town {number}" for number in range(55)]
    encoder = table_of(cells).encoder
    assert encoder.categorical == {"x": ["Chile", "Peru", "(other)"]}
    assert encoder.encode({"x": ["PERU", "town 1", "new", ""]}).flatten().nan_to_num(-1).tolist() == [1, 2, 2, -1]
    assert len(column_of(cells, categorical=["x"]).categories) == 58


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("instant", np.arange(100), "identify"),
        ("customerId", RNG.integers(10**8, size=100), "identify"),
        ("ID", 10**17 + np.arange(100) // 2, "identify"),
        ("order", [f"A-{number}" for number in range(100)], "identify"),
        ("same", ["oak"] * 100, "constant"),
        ("dead", 1e-32 * RNG.normal(size=100), "constant"),
        ("flat", 1 + 1e-9 * RNG.normal(size=100), "constant"),
    ],
)
def test_a_column_that_tells_nothing_is_skipped_with_a_note(name, cells, reason, caplog):
    assert inputs_of({name: cells}) == ["other"]
    assert any(reason in message and name in message for message in caplog.messages)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("income", RNG.choice(10**6, 100, replace=False)),
        ("paid", RNG.choice(10**6, 100, replace=False)),
        ("shop_id", np.arange(100) % 7),
        ("tiny", 1e-12 * RNG.normal(size=100)),
        ("ticked", ["x", None] * 50),
        ("stamp", 1.7e9 + np.arange(100) * 3600),
    ],
)
def test_a_column_that_only_resembles_them_is_kept(name, cells):
    assert inputs_of({name: cells}) == ["other", name]


def test_a_column_that_the_user_names_is_kept():
    assert inputs_of({"row": np.arange(100)}, columns={"row": "number"}) == ["other", "row"]
    assert inputs_of({"dead": 1e-32 * RNG.normal(size=100)}, inputs=["other", "dead"]) == ["other", "dead"]


@pytest.mark.parametrize(
    "counts",
    [
        {"AA": 25, "Aa": 50, "aa": 25},
        {"AA": 96, "Aa": 3, "aa": 1},
        {"AA": 70, "Aa": 18, "aa": 1, "failed": 11},
        {"b": 25, "B": 25, "m": 25, "M": 25},
    ],
)
def test_letter_case_that_means_something_keeps_categories_apart(counts):
    cells = np.repeat(list(counts), list(counts.values()))
    assert inputs_of({"gene": cells}) == ["other", "gene"]
    encoder = table_of(cells).encoder
    codes = encoder.encode({"x": list(counts)}).flatten().int().tolist()
    assert [encoder.categorical["x"][code] for code in codes] == list(counts)


def test_a_rare_spelling_that_means_something_is_not_pooled_and_tags_follow_the_same_rule():
    cells = ["AA"] * 40 + ["Aa"] * 18 + ["aa"] * 2 + [f"other {chr(97 + n % 26) * (1 + n // 26)}" for n in range(55)]
    assert column_of(cells).categories == ("AA", "Aa", "aa")
    assert column_of([["AA", "oak"], ["aa", "oak"]] * 10 + [["OAK"]]).tags == ("AA", "aa", "oak")


def test_a_slip_of_letter_case_is_forgiven_in_training_and_later(caplog):
    encoder = table_of(["yes"] * 95 + ["Yes"] * 3 + ["YES"] * 2 + ["no"] * 3 + ["No"]).encoder
    assert encoder.categorical == {"x": ["no", "yes"]}
    assert "'Yes' and 'yes'" in caplog.text
    assert encoder.encode({"x": ["NO", "yEs"] * 20}).flatten().tolist() == [0, 1] * 20
