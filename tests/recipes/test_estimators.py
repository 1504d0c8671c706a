"""MWGraDRegressor and MWGraDClassifier."""

import logging
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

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
    y = np.stack([X.id / 100.0 - 1, X.y0 + (X.kind == "a")], 1)  # the first is only in what looks like an identifier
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
