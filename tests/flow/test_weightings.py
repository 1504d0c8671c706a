import pytest
import torch
from torch.testing import assert_close
from torchjd import aggregation

import mtl_mwgrad as mw
from tests.flow.points import one_step, with_gradients


def direction(weighting, gradients, counts=None):
    moved, weights, _ = one_step(mw.Independent(), weighting, gradients[0], with_gradients(gradients), counts=counts)
    return moved, weights


@pytest.mark.parametrize(("name", "options"), [("UPGrad", {}), ("CAGrad", {"c": 0.5}), ("PCGrad", {}), ("IMTLG", {})])
def test_the_adapter_gives_torchjds_own_direction(name, options):
    jacobian = torch.tensor([[-4.0, 1, 1], [6, 1, 1]], dtype=torch.float64)
    ours, _ = direction(mw.TorchJD(name, options), jacobian[:, None])
    assert_close(ours[0], getattr(aggregation, name)(**options)(jacobian), rtol=1e-4, atol=1e-4)


def test_fixed_weights_are_scaled_to_sum_to_one():
    gradients = torch.randn(2, 3, 4)
    assert_close(direction(mw.Fixed([3, 1]), gradients)[0], 0.75 * gradients[0] + 0.25 * gradients[1])


@pytest.mark.parametrize("rule", [mw.ProjectedGradient, mw.MinNorm, mw.PerParticleMinNorm, mw.TorchJD])
def test_an_inactive_task_gains_no_weight(rule):
    gradients = torch.randn(3, 2, 4)
    gradients[1] = 0
    moved, weights = direction(rule(), gradients, counts=torch.tensor([1, 0, 1]))
    assert_close(weights[..., 1], torch.full_like(weights[..., 1], 1 / 3))
    assert moved.norm() > 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mw.Fixed([1, 2, 3]), "3 weights for 2 tasks"),
        (lambda: mw.Fixed([1, -1]), "non-negative"),
        (lambda: mw.TorchJD("UPGard"), "must be one of .*UPGrad"),
        (lambda: mw.TorchJD("CAGrad"), "Wrong options"),
        (lambda: mw.ProjectedGradient(beta=0), "beta must be"),
    ],
)
def test_bad_rules_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        direction(make(), torch.randn(2, 3, 4))
