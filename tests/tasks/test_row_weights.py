"""A third item in a batch weighs its rows."""

import pytest
import torch
from torch.testing import assert_close
from torchmetrics import MeanAbsoluteError, MeanMetric

import mtl_mwgrad as mw
from tests.helpers import flat, quiet_trainer, tiny_data, tiny_model, whole_batches


class Errors(mw.Regression):
    def make_metrics(self):
        return super().make_metrics() | {"takes_weight": MeanMetric(), "takes_none": MeanAbsoluteError()}

    def metric_inputs(self, name, outputs, targets):
        inputs = super().metric_inputs(name, outputs, targets)
        return ((inputs[0] - inputs[1]).abs(),) if name == "takes_weight" else inputs


TASKS = {
    "a": mw.Classification(3, class_weights="balanced"),
    "b": mw.Binary(),
    "c": mw.Regression(),
    "d": mw.Regression(),
    "x": Errors(size=3),
}


def data():
    x, targets = tiny_data(16)
    return x, targets | {"c": 50 * x[:, 0], "d": x[:, 1].where(x[:, 2] > 0, torch.nan), "x": x.where(x < 1, torch.nan)}


def run(*batches):
    model, trainer = tiny_model(tasks=TASKS, kernel_space="parameters"), quiet_trainer(accumulate_grad_batches=2)
    trainer.fit(model, whole_batches(*batches, *batches))
    trainer.test(model, whole_batches(*batches), verbose=False)
    return flat(model), {name: figures | {"labels": 0} for name, figures in model.report["tasks"].items()}


def test_a_weight_of_two_is_the_row_twice():
    (x, targets), weights = data(), torch.arange(16) % 4

    def batch(rows):
        return x[rows], {name: labels[rows] for name, labels in targets.items()}

    halves = torch.arange(16).split(8)
    weighted = run(*[(*batch(rows), weights[rows]) for rows in halves])
    assert_close(
        weighted, run(*[batch(rows.repeat_interleave(weights[rows])) for rows in halves]), rtol=1e-4, atol=1e-5
    )
    assert not torch.allclose(weighted[0], run(*map(batch, halves))[0], atol=1e-3)


def test_only_the_ratios_matter_and_a_metric_that_cannot_weigh_is_undefined():
    weights = 1 + torch.arange(16) % 3
    with pytest.warns(UserWarning, match="'takes_none' of the task 'x' is undefined, as it takes no weights"):
        parameters, figures = run((*data(), weights / 1000))
    expected_parameters, expected = run((*data(), weights))
    assert figures["x"].pop("takes_none") is None
    assert expected["x"].pop("takes_none") == pytest.approx(figures["x"]["takes_weight"], rel=1e-4)
    assert_close((parameters, figures), (expected_parameters, expected), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (torch.ones(16, 1), r"shape \(16,\), and this one has shape \(16, 1\)"),
        (["id"] * 16, "this one has .'id'"),
        (-torch.ones(16), "one is -1"),
        (torch.full((16,), torch.nan), "one is nan"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=f"third item is the rows' weights.*{message}"):
        run((*data(), weights))
