"""A subclass that overrides one method of a shipped kind loses only the shortcuts that rely on that method."""

import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import quiet_trainer, tiny_data, tiny_model, whole_batches

X, TARGETS = tiny_data(8)
LABELS = TARGETS["a"].index_fill(0, torch.tensor([1, 5]), -100)


@pytest.mark.parametrize("method", ["check_labels", "metric_inputs", "loss"])
def test_an_overriding_method_gets_only_the_labelled_rows(method):
    seen = []

    def recording(self, *arguments):
        seen.append(arguments[-1].tolist())
        return getattr(mw.Classification, method)(self, *arguments)

    reports = []
    for kind in (type("Recording", (mw.Classification,), {method: recording}), mw.Classification):
        model = tiny_model(tasks={"a": kind(3)})
        quiet_trainer().test(model, whole_batches((X, {"a": LABELS})), verbose=False)
        reports.append(model.report["tasks"])
    assert seen
    assert all(labels == LABELS[LABELS >= 0].tolist() for labels in seen)
    assert_close(*reports)


def test_an_overriding_observe_gets_a_copy_and_no_weights():
    class Doubling(mw.Regression):
        def observe(self, targets, reduce):
            super().observe(targets.mul_(2), reduce)

    y = X[:, 0].clone()
    model = tiny_model(tasks={"y": Doubling()})
    quiet_trainer().fit(model, whole_batches((X, {"y": y}, torch.ones(8))))
    assert torch.equal(y, X[:, 0])
    assert model.tasks["y"].mean_and_std[0] == pytest.approx(2 * y.mean().item())


def test_only_an_overriding_predict_has_no_intervals():
    class OwnPrediction(mw.Classification):
        def predict(self, outputs):
            return super().predict(2 * outputs)

    class OwnLoss(mw.Classification):
        def loss(self, outputs, targets):
            return 2 * super().loss(outputs, targets)

    model = tiny_model(tasks={"a": OwnPrediction(3), "b": OwnLoss(2)})
    quiet_trainer().validate(model, whole_batches((X, TARGETS)), verbose=False)
    assert list(model.intervals(X, 0.5)) == ["b"]
