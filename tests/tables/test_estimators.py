"""MWGraDRegressor and MWGraDClassifier."""

import logging
import os
import pickle
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from lightning.pytorch import seed_everything

import mtl_mwgrad as mw

estimator_checks = pytest.importorskip("sklearn.utils.estimator_checks")

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "A repeated row may fall into validation or into another batch, where a weighted one does not."
    ),
}


def quick(kind, max_epochs=4, **arguments):
    """One tiny network, a high rate and a few steps."""
    model = {"num_particles": 1, "update_weights_every": 100, "optimizer": partial(torch.optim.Adam, lr=0.015)}
    model |= {"lr_scheduler": None}
    trainer = {"accelerator": "cpu", "check_val_every_n_epoch": max_epochs}
    defaults = {"random_state": 0, "data_arguments": {"log_targets": []}, "trainer_arguments": trainer}
    return kind("smooth", max_epochs=max_epochs, model_arguments=model, **defaults | arguments)


@pytest.mark.parametrize("name", ["MWGraDRegressor", "MWGraDClassifier"])
def test_scikit_learns_checks_pass(name):
    results = estimator_checks.check_estimator(
        quick(getattr(mw, name)), expected_failed_checks=EXPECTED_FAILURES, on_skip=None, on_fail=None
    )
    by_status = {
        status: {r["check_name"]: r["exception"] for r in results if r["status"] == status}
        for status in ("failed", "xfail", "passed")
    }
    assert not by_status["failed"]
    assert by_status["xfail"].keys() == EXPECTED_FAILURES.keys()
    assert len(by_status["passed"]) > 35


def frame(rows=300):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"id": np.arange(rows), "y0": random.normal(size=rows), "kind": random.choice(["a", "b"], rows)}
    )
    return table.set_index(random.permutation(rows))


def test_a_regressor_takes_a_frame_and_missing_labels_and_leaves_no_trace(capfd, caplog):
    X = frame()
    trend = X.id / 100.0 - 1 + 0.15 * X.y0
    y = np.stack([trend, X.y0 + (X.kind == "a")], 1)  # the first is only in what looks like an identifier
    y[::3, 0] = y[1::3, 1] = np.nan
    state, level = torch.get_rng_state(), logging.getLogger("mtl_mwgrad").level
    model = quick(mw.MWGraDRegressor, 15, validation_fraction=0.2).fit(X, y)
    assert model.score(X, y) > 0.9
    lower, upper = pickle.loads(pickle.dumps(model)).predict_interval(X, coverage=0.8)
    assert lower.shape == upper.shape == y.shape
    assert 0.65 < ((lower <= y) & (y <= upper))[~np.isnan(y)].mean() < 0.95
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not list(Path().iterdir())
    assert torch.equal(state, torch.get_rng_state())
    assert logging.getLogger("mtl_mwgrad").level == level


def test_a_classifier_keeps_each_targets_labels_whatever_they_are():
    X = frame()
    y = pd.DataFrame({"region": np.where(X.y0 > 0.5, "NA", "EU"), "level": np.where(X.kind == "a", -100, X.id // 150)})
    known = y.astype(object).mask(np.arange(600).reshape(300, 2) % 7 == 0)
    model = quick(mw.MWGraDClassifier, 15, validation_fraction=0.2).fit(X, known)
    assert [list(classes) for classes in model.classes_] == [["EU", "NA"], [-100, 0, 1]]
    assert (model.predict(X) == y.to_numpy()).mean() > 0.9
    assert model.score(X, known) > 0.85
    for classes, chosen, labels in zip(model.classes_, model.predict_set(X), y.to_numpy().T, strict=True):
        assert chosen[classes == labels[:, None]].mean() > 0.85


def test_weights_decide_between_rows_that_disagree():
    X, y = np.repeat(np.random.default_rng(0).normal(size=(60, 1)), 2, 0), np.tile([0.0, 1.0], 60)
    model = quick(mw.MWGraDRegressor, 30, validation_fraction=0).fit(X, y, sample_weight=1 + 8 * y)
    assert model.predict(X).mean() == pytest.approx(0.9, abs=0.08)


def test_random_state_decides_the_fit():
    X = frame(40)
    first, again, other = (quick(mw.MWGraDRegressor, 1, random_state=s).fit(X, X.y0).predict(X) for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def process_state():
    """What a fit must leave as it is."""
    loggers = [logging.getLogger(name) for name in ("mtl_mwgrad", "lightning.pytorch", "lightning.fabric")]
    generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
    seeds = {name: value for name, value in os.environ.items() if name.startswith("PL_")}
    return [(logger.level, list(logger.handlers)) for logger in loggers], list(warnings.filters), generators, seeds


def predictions(kind, seed=0, **arguments):
    X = frame(100)
    model = quick(kind, 2, random_state=seed, data_arguments={"log_targets": [], "batch_size": 16}, **arguments)
    model.fit(X, X.y0 > 0)
    return getattr(model, "predict_proba", model.predict)(X)


@pytest.mark.parametrize("name", ["MWGraDRegressor", "MWGraDClassifier"])
def test_an_earlier_seed_neither_decides_a_fit_nor_is_lost(name):
    expected = predictions(getattr(mw, name))
    seed_everything(5, workers=True, verbose=False)
    before = process_state()
    assert np.array_equal(predictions(getattr(mw, name)), expected)
    assert process_state() == before
    with pytest.raises(ValueError, match="accelerator"):
        predictions(getattr(mw, name), trainer_arguments={"accelerator": "abacus"})
    assert process_state() == before


def test_fits_and_predictions_in_threads_are_those_in_sequence_and_leave_no_trace():
    X = frame(100)
    fitted = quick(mw.MWGraDRegressor, 1, verbose=True).fit(X, X.y0)
    jobs = [partial(predictions, kind, seed) for seed, kind in enumerate([mw.MWGraDRegressor, mw.MWGraDClassifier])]
    jobs += [partial(fitted.predict, X)] * 20
    expected, before = [job() for job in jobs], process_state()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda job: job(), jobs))
    assert all(map(np.array_equal, found, expected))
    assert process_state() == before


@pytest.mark.parametrize(
    "role", [{"ignore": ["ex*"]}, {"weight_column": "extra"}, {"split_column": "extra"}, {"group_column": "extra"}]
)
def test_a_column_with_a_role_is_no_input_and_a_prediction_does_without_it(role):
    extra = np.resize(["train", "train", "val"] if "split_column" in role else np.arange(1, 21), 60)
    X = pd.DataFrame({"extra": extra, "a": np.linspace(0, 1, 60)})
    model = mw.MWGraDRegressor("smooth", max_epochs=1, data_arguments=role, model_arguments={"num_particles": 2})
    assert [column.name for column in model.fit(X, X.a).model_.schema.inputs] == ["a"]
    np.testing.assert_array_equal(model.predict(X), model.predict(X[["a"]]))
    if "weight_column" in role:
        with pytest.raises(ValueError, match="either sample_weight"):
            model.fit(X, X.a, sample_weight=np.ones(60))


def test_a_table_that_speaks_arrow():
    X = pd.DataFrame({"site": ["a", "b"] * 20, "x": np.linspace(0, 1, 40)})
    model = mw.MWGraDRegressor("smooth", max_epochs=1, model_arguments={"num_particles": 2})
    model.fit(pa.Table.from_pandas(X), X.x)
    np.testing.assert_array_equal(model.predict(pa.Table.from_pandas(X)), model.predict(X))


def test_warnings_are_shown_without_being_asked_for_and_notes_are_not(caplog):
    caplog.set_level("INFO", "mtl_mwgrad")
    X = frame(60)
    with pytest.warns(UserWarning, match="An input alone gives a target away"):
        model = quick(mw.MWGraDRegressor, 1).fit(X, X.y0)
    model.predict(X[:1].assign(kind="c", id=10**6))
    assert "1 in kind" in caplog.text
    assert "far outside" in caplog.text
    assert {record.levelname for record in caplog.records} == {"WARNING"}

    caplog.clear()
    logging.getLogger("mtl_mwgrad").setLevel("ERROR")
    model.predict(X[:1].assign(kind="c"))
    assert not caplog.records
