"""Inputs that give a target away."""

import numpy as np
import pandas as pd
import pytest

import mtl_mwgrad as mw
from tests.helpers import ROOT

RNG = np.random.default_rng(0)
NOISE = pd.DataFrame(RNG.normal(size=(300, 8))).add_prefix("x").assign(site=RNG.choice(list("abcd"), 300))
PRICE, KIND = np.sort(RNG.lognormal(size=300)), np.sort(RNG.choice(["ash", "elm", "oak"], 300))
JITTER = RNG.normal(size=300)


pytestmark = pytest.mark.filterwarnings("error:An input alone gives a target away")


def prepare(suspect, labels, kind, **arguments):
    mw.TableDataModule(NOISE.assign(suspect=suspect, y=labels), {"y": kind}, **arguments).prepare_data()


@pytest.mark.parametrize(
    ("suspect", "labels", "kind"),
    [
        (7000 + 3 * np.arange(300), KIND, "classification"),
        (pd.Series(KIND).map({"ash": "b", "elm": "c", "oak": "a"}), KIND, "classification"),
        (pd.Series(KIND).map({"ash": 5, "elm": 9, "oak": 2}), KIND, "classification"),
        (np.where(KIND == "oak", "felled", None), KIND == "oak", "binary"),
        ((KIND == "oak") ^ (np.arange(300) % 150 == 0), KIND == "oak", "binary"),
        (7000 + 3 * np.arange(300), PRICE * (PRICE > 2), "regression"),
        (-np.log(PRICE), np.where(JITTER > 1, np.nan, PRICE), "regression"),
        (PRICE * (1 + 0.03 * JITTER), PRICE, "regression"),
        ([f"band {row // 15}" for row in range(300)], PRICE, "regression"),
    ],
)
def test_a_leak_is_named(suspect, labels, kind):
    with pytest.warns(UserWarning, match=r": suspect gives y\."):
        prepare(suspect, labels, kind)


@pytest.mark.parametrize(
    ("suspect", "labels", "kind"),
    [
        (np.log(PRICE) + 0.3 * JITTER, PRICE, "regression"),
        (np.log(PRICE) + 0.3 * JITTER, PRICE > 1, "binary"),
        (np.arange(300) < 4, np.arange(300) < 4, "binary"),  # too few to tell from chance
        (np.where(PRICE > 20, 1e6, JITTER), PRICE, "regression"),
        ([f"name {row}" for row in range(300)], KIND, "classification"),
    ],
)
def test_a_good_input_is_no_leak(suspect, labels, kind):
    prepare(suspect, labels, kind, inputs=["suspect", "x*"])


def test_only_training_rows_are_looked_at():
    is_training = np.arange(300) % 6 == 0
    frame = pd.DataFrame({"part": np.where(is_training, "train", "test"), "y": PRICE})
    frame = frame.assign(early=np.where(is_training, PRICE, JITTER), late=np.where(is_training, JITTER, PRICE))
    with pytest.warns(UserWarning, match=r": early gives y\."):
        mw.TableDataModule(frame, {"y": "regression"}, split_column="part").prepare_data()


def test_the_example_has_no_leak():
    mw.TableDataModule(ROOT / "examples/plants.csv", {"height": "regression", "habit": "classification"}).prepare_data()
