"""A regression with a minimum, or on a logarithmic scale."""

import math

import pytest
import torch
from torch.distributions import LogNormal
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.tasks.group import grouped
from tests.helpers import tiny_model


def outputs_of(means, variance):
    """Two equal particles with these standardised means."""
    before_softplus = math.log(math.expm1(variance - 1e-4))
    means = torch.as_tensor(means)
    return torch.stack([means, torch.full_like(means, before_softplus)], -1).expand(2, *means.shape, 2)


def test_a_logarithmic_task_answers_as_a_log_normal_in_the_targets_units():
    task, means = mw.Regression(3.0, 2.0, log_offset=1.0), torch.tensor([-1.0, 0.0, 2.0])
    outputs, labels = outputs_of(means, 0.04), torch.tensor([2.0, 30.0, 900.0])
    expected = LogNormal(3 + 2 * means.double(), 0.4)
    prediction, close = task.predict(outputs), {"rtol": 1e-4, "atol": 0}
    assert_close(prediction.value, expected.mean - 1, **close)
    assert_close(prediction.data_uncertainty, expected.variance, **close)
    assert_close(task.metric_inputs("nll", outputs, labels)[0], -expected.log_prob(labels + 1), **close)
    lower, upper = task.region(outputs, task.nonconformity(outputs, labels))
    assert_close(torch.where(labels > expected.loc.exp() - 1, upper, lower), labels.double(), **close)


def test_a_wild_output_stays_finite_and_nothing_is_below_the_minimum():
    outputs = outputs_of([-1e4, 1e4], 50.0)
    for task in (mw.Regression(3.0, 2.0, minimum=0, log_offset=1.0), mw.Regression(3.0, 2.0, minimum=0)):
        prediction, (lower, upper) = task.predict(outputs), task.region(outputs, torch.tensor([2.0]))
        assert prediction.value[0] == lower[0] == upper[0] == 0
        assert all(field.float().isfinite().all() for field in (prediction.value, prediction.data_uncertainty))
        assert task.nonconformity(outputs, torch.tensor([0.0, -1.0])).tolist() == [0, math.inf]


def test_plain_and_logarithmic_tasks_run_as_one():
    tasks = {
        "a": mw.Regression(1e6, 9.0),
        "b": mw.Regression(1.0, 2.0, log_offset=0.0),
        "c": mw.Regression(0, 1, minimum=0),
    }
    (group,) = grouped(tasks)
    outputs = torch.randn(3, 5, 3, 2, generator=torch.Generator().manual_seed(0))
    labels = torch.rand(5, 3, generator=torch.Generator().manual_seed(1)) + 0.1
    for place, task in enumerate(tasks.values()):
        for together, alone in zip(group.task.predict(outputs), task.predict(outputs[:, :, place]), strict=True):
            assert_close(together[:, place], alone, equal_nan=True, rtol=1e-5, atol=1e-6)
        assert_close(group.task.loss(outputs[0], labels)[:, place], task.loss(outputs[0, :, place], labels[:, place]))


def test_a_loaded_state_decides_the_scale():
    task = mw.Regression(log_offset=2.0)
    task.observe(torch.tensor([math.e, torch.nan, math.e**3]) - 2, lambda sums: sums)
    assert task.mean_and_std == pytest.approx((2, 1))
    (loaded := mw.Regression()).load_state_dict(task.state_dict())
    assert (loaded.log_offset, loaded.mean_and_std) == (2, task.mean_and_std)
    task.load_state_dict(mw.Regression(5, 2).state_dict())
    assert (task.log_offset, task.mean_and_std) == (None, (5, 2))
    task.set_scale(7, 3)
    assert task.predict(outputs_of([1.0], 1.0)).value.item() == 10


@pytest.mark.parametrize(
    ("settings", "has_units", "log_offset"),
    [([], False, None), ([1], False, None), ([1, 3], False, 3), ([2], True, None), ([3, 1], True, 1)],
)
def test_an_earlier_state_keeps_its_scale_and_its_units(settings, has_units, log_offset):
    model = tiny_model(tasks={"a": mw.Binary(), "y": mw.Regression()})
    earlier = torch.tensor([9, 5, 4, *settings], dtype=torch.float64)
    unmarked = encoder_state.without(model.state_dict())  # only today's format has that entry
    model.load_state_dict(unmarked | {"ensemble.task_list.1._extra_state": earlier})
    task = model.tasks["y"]
    assert (task.mean_and_std, task.head_has_units, task.log_offset) == ((5, 2), has_units, log_offset)


def test_a_label_without_a_logarithm_is_refused_unless_the_minimum_stands_in():
    with pytest.raises(ValueError, match=r"one label is -3\. Raise log_offset"):
        mw.Regression(log_offset=1.0).check_labels(torch.tensor([1.0, torch.nan, -3.0]))
    (task := mw.Regression(minimum=0, log_offset=1.0)).check_labels(torch.tensor([-3.0]))
    assert task.on_output_scale(torch.tensor([-3.0]), torch.zeros(1)).item() == 0


def test_given_names_that_look_like_indices_are_names():
    assert not mw.Classification(2, ["0", "1"]).has_unnamed_classes
    for task in (mw.Classification(2), mw.Binary(), mw.MultiLabel(2)):
        assert task.has_unnamed_classes
        task.name_classes(["0", "1"])
        assert not task.has_unnamed_classes
