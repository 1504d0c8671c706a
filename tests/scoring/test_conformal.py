import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.formats import format_5_tasks
from mtl_mwgrad.reports.metrics_table import metrics_table
from tests.helpers import loader, quiet_trainer, saved, tiny_model, whole_batches
from tests.processes import on_ranks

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


@settings(max_examples=5)
@given(st.integers(19, 60), st.sampled_from([50, 80, 90, 95]))
def test_the_calibration_rows_are_covered_by_the_conformal_quantile(size, percent):
    x, targets = drawn(size)
    model = calibrated(x, targets)
    for name, region in model.intervals(x, percent / 100).items():
        predicted_right = (model.predict(x)[name].value == targets[name]).sum(0)  # those are in every set
        expected = predicted_right.clamp(min=-(-(size + 1) * percent // 100))
        assert torch.equal(hits(region, targets[name]).sum(0), expected), name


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


def with_a_rare_class(size):
    x = torch.randn(size, 3)
    kind = (x[:, 0] > 0).long().masked_fill(torch.rand(size) < 0.1, 2)
    return x, {"kind": kind, "sign": (kind == 2).long(), "mass": x[:, 1] ** 3, "age": x[:, 2].exp()}


def calibrated_on_a_rare_class(size, **flags):
    """Untrained, but it knows that the class is rare, and so would never answer with it."""
    tasks = {"kind": mw.Classification(3, ["a", "b", "rare"], prior=[0.49, 0.49, 0.02]), "mass": mw.Regression()}
    tasks |= {"sign": mw.Binary(["ok", "fraud"], prior=[0.9, 0.1]), "age": mw.Regression(minimum=0, log_offset=0.1)}
    model, trainer = tiny_model(tasks=tasks), quiet_trainer(**flags)
    trainer.validate(model, loader(*with_a_rare_class(size), size), verbose=False)
    return model, trainer


def test_a_set_always_holds_the_most_probable_class():
    (model, _), (x, _) = calibrated_on_a_rare_class(300), with_a_rare_class(200)
    for per_class in (False, True):
        regions = model.intervals(x, 0.05, per_class=per_class)
        assert all(hits(regions[name], model.predict(x)[name].value).all() for name in ("kind", "sign"))


def test_per_class_covers_a_rare_class():
    (model, _), (x, targets) = calibrated_on_a_rare_class(1500), with_a_rare_class(3000)
    assert hits(model.intervals(x, 0.8)["kind"], targets["kind"])[targets["kind"] == 2].float().mean() < 0.1
    regions = model.intervals(x, 0.8, per_class=True)
    for name, index in (("kind", 0), ("kind", 1), ("kind", 2), ("sign", 1)):
        assert 0.72 < hits(regions[name], targets[name])[targets[name] == index].float().mean() < 0.95
    assert_close(regions["mass"], model.intervals(x, 0.8)["mass"])


def test_per_class_names_the_classes_with_too_few_labels_and_what_a_calibration_lacks():
    (model, _), (x, _) = calibrated_on_a_rare_class(40), with_a_rare_class(20)
    with pytest.warns(UserWarning, match=r"needs 9 validation labels of it, and 'rare' of 'kind' has \d, 'fraud' of"):
        sets = model.intervals(x, 0.9, per_class=True)["kind"]
    assert sets[:, 2].all()
    assert not model.intervals(x, 0.9)["kind"][:, 2].all()
    del model.calibration["classes"]
    format_5_tasks.upgrade({"calibration": model.calibration})
    with pytest.raises(ValueError, match=r"per_class needs that.*Trainer\(\).validate"):
        model.intervals(x, 0.9, per_class=True)


def test_a_test_pass_reports_the_weighted_coverage_of_its_intervals_on_any_ranks():
    def run(**flags):
        model, trainer = calibrated_on_a_rare_class(101, **flags)
        (x, targets), weights = with_a_rare_class(61), torch.rand(61)
        rows = [(x[row], {name: labels[row] for name, labels in targets.items()}, weights[row]) for row in range(61)]
        trainer.test(model, torch.utils.data.DataLoader(rows, 20), verbose=False)
        covered = {name: hits(region, targets[name]) for name, region in model.intervals(x, 0.9).items()}
        return model.report, covered, targets["kind"], weights

    report, covered, kinds, weights = run()
    for name, is_covered in covered.items():
        assert report["tasks"][name]["coverage"] == pytest.approx((weights[is_covered].sum() / weights.sum()).item())
    rare = weights[kinds == 2]
    worst = rare[covered["kind"][kinds == 2]].sum() / rare.sum()
    assert report["tasks"]["kind"]["worst_class_coverage"] == pytest.approx(worst.item())
    table = metrics_table(report)
    assert f"{worst:.2%}" in table
    assert f"'rare' for kind ({len(rare)} of its labels)" in table
    assert "the positive class: 'fraud' for sign." in table
    on_two = on_ranks(lambda: run(devices=2, strategy="ddp")[0])
    assert_close(on_two[0]["tasks"], report["tasks"], rtol=1e-5, atol=1e-5)
