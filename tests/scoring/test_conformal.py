import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import loader, quiet_trainer, saved, tiny_model, whole_batches

TASKS = {
    "mass": mw.Regression(),
    "kind": mw.Classification(3),
    "age": mw.Regression(),
    "signs": mw.MultiLabel(3),
    "sizes": mw.Regression(size=3),
}


def drawn(size):
    x, noise = torch.randn(size, 3), torch.randn(size, 3) ** 3  # far from Gaussian
    y = x + noise
    return x, {
        "mass": 50 * y[:, 0],
        "kind": y.argmax(1),
        "age": y[:, 1],
        "signs": (y > 0).long(),
        "sizes": y * torch.tensor([1, 10, 100]),
    }


def calibrated(x, targets, **arguments):
    model = tiny_model(**{"tasks": TASKS} | arguments)
    quiet_trainer().validate(model, whole_batches((x, targets)), verbose=False)
    return model


def hits(region, labels):
    if isinstance(region, tuple):
        return (region[0] - 1e-4 <= labels) & (labels <= region[1] + 1e-4)
    return region.gather(-1, labels[..., None]).squeeze(-1)


@settings(max_examples=10)
@given(st.integers(19, 60), st.sampled_from([50, 80, 90, 95]))
def test_the_calibration_rows_are_covered_by_the_conformal_quantile(size, percent):
    x, targets = drawn(size)
    for name, region in calibrated(x, targets).intervals(x, percent / 100).items():
        assert (hits(region, targets[name]).sum(0) == -(-(size + 1) * percent // 100)).all(), name


def test_new_rows_are_covered_whatever_the_model_is_worth():
    model, (x, targets) = calibrated(*drawn(3000)), drawn(3000)
    for name, region in model.intervals(x, 0.8).items():
        assert (hits(region, targets[name]).float().mean(0) - 0.8).abs().max() < 0.035, name


def test_pixels_are_covered():
    def maps(size):
        x = torch.randn(size, 4, 3, 3)
        return x, {"mask": (x[:, 0] > 0).long(), "depth": x[:, 1] ** 3}

    model = calibrated(
        *maps(1500), tasks={"mask": mw.Segmentation(2), "depth": mw.DenseRegression()}, trunk=nn.Identity
    )
    x, targets = maps(500)
    regions = model.intervals(x, 0.8)
    assert hits(regions["mask"].movedim(1, -1), targets["mask"]).float().mean() == pytest.approx(0.8, abs=0.04)
    assert hits(regions["depth"], targets["depth"]).float().mean() == pytest.approx(0.8, abs=0.04)


def test_the_checkpoint_keeps_it_and_a_test_leaves_it_alone():
    model, trainer, (x, targets) = tiny_model(tasks=TASKS), quiet_trainer(), drawn(32)
    trainer.fit(model, loader(*drawn(16)), loader(x, targets))
    expected = model.intervals(x)
    trainer.test(model, loader(*drawn(32)), verbose=False)
    assert_close(mw.load(saved(trainer), trust=True, tasks=dict(reversed(TASKS.items()))).intervals(x), expected)


def test_without_enough_fresh_validation_it_refuses():
    x, targets = drawn(12)
    with pytest.raises(ValueError, match=r"never validated.*Trainer\(\).validate"):
        tiny_model(tasks=TASKS).intervals(x)
    targets["age"][:4] = torch.nan
    model = calibrated(x, targets)
    with pytest.raises(ValueError, match="needs 9 validation labels, and the task 'age' has as few as 8"):
        model.intervals(x, 0.9)
    assert list(model.intervals(x, 0.9, tasks=["kind"])) == ["kind"]
    with pytest.raises(ValueError, match="below 1"):
        model.intervals(x, 90)
    quiet_trainer().fit(model, loader(x, targets))
    with pytest.raises(ValueError, match="changed since it was last validated"):
        model.intervals(x, 0.5)
