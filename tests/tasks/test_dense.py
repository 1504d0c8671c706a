"""Volumes, masks that overlap, and the size of maps whose image is one of several inputs."""

from functools import partial
from pathlib import Path

import onnxruntime
import pytest
import torch
import torchmetrics
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.models.exporting import as_onnx, traced
from mtl_mwgrad.reports.evaluation_plots import draw_all
from tests.helpers import flat, loader, quiet_trainer, saved, scored, tiny_model, whole_batches
from tests.tasks.test_kinds import ADAM, with_missing


def volumes(depth, size=32):
    """(B, 1, depth, 4, 4), flat within each half of the height and of the width."""
    coarse = torch.randn(size, 1, 1, 2, 2, generator=torch.Generator().manual_seed(0))
    return F.interpolate(coarse, (depth, 4, 4))


def classes(x):
    return (x[:, 0] > -0.5).long() + (x[:, 0] > 0.5)


def fitted(tasks, trunk, x, targets, epochs=1):
    model, trainer = tiny_model(tasks=tasks, trunk=trunk, optimizer=ADAM), quiet_trainer(max_epochs=epochs)
    trainer.fit(model, loader(x, targets))
    trainer.validate(model, loader(x, targets), verbose=False)
    return model


@pytest.mark.parametrize("depth", [1, 3, 4])  # as many slices as a single channel has, as there are classes, or neither
def test_a_volume_trains_and_scores_as_its_slices_side_by_side(depth):
    x = volumes(depth, 16) + torch.randn(16, 1, depth, 4, 4)
    soft = F.one_hot(classes(x), 3).movedim(-1, 1) * 0.7 + 0.1
    targets = {"mask": with_missing(classes(x), 255), "soft": soft, "channel": classes(x)[:, None]}
    targets |= {"one": with_missing(5 * x[:, 0]), "two": with_missing(torch.cat([x, 100 * x], 1))}
    targets["parts"] = with_missing(torch.cat([x > 0, x > 1], 1).float())
    tasks = {"mask": mw.Segmentation(3, ignore_index=255, class_weights="balanced"), "soft": mw.Segmentation(3)}
    tasks |= {"channel": mw.Segmentation(3), "one": mw.DenseRegression(), "two": mw.DenseRegression(2)}
    tasks["parts"] = mw.MultiLabelSegmentation(2, class_weights="balanced")
    as_maps = {name: labels.flatten(-3, -2) for name, labels in targets.items()}
    of_volumes = fitted(tasks, partial(nn.Conv3d, 1, 4, 1), x, targets)
    of_maps = fitted(tasks, partial(nn.Conv2d, 1, 4, 1), x.flatten(2, 3), as_maps)
    close = partial(assert_close, rtol=1e-3, atol=1e-3, equal_nan=True)
    close(flat(of_volumes), flat(of_maps))
    close(scored(of_volumes, x, targets), scored(of_maps, x.flatten(2, 3), as_maps))
    for name, answer in of_volumes.predict(x).items():
        close([field.flatten(-3, -2) for field in answer], list(of_maps.predict(x.flatten(2, 3))[name]))
    regions = of_volumes.intervals(x, 0.8)
    assert regions["mask"].shape == (16, 3, depth, 4, 4)
    assert regions["parts"].shape == (16, 2, depth, 4, 4, 2)
    close([side.flatten(-3, -2) for side in regions["two"]], list(of_maps.intervals(x.flatten(2, 3), 0.8)["two"]))


def test_strided_volumes_are_learnt_at_their_size_and_load_export_and_plot():
    x, trunk = volumes(4), partial(nn.Conv3d, 1, 4, 2, 2)
    targets = {"mask": classes(x), "dose": 3 * x[:, 0], "parts": torch.cat([x > 0, x < 0.5], 1)}
    tasks = {"mask": mw.Segmentation(3), "dose": mw.DenseRegression(), "parts": mw.MultiLabelSegmentation(2)}
    model = fitted(tasks, trunk, x, targets, 12)
    figures = model.report["tasks"]
    assert min(figures["mask"]["miou"], figures["dose"]["r2"], figures["parts"]["miou"]) > 0.7
    assert model.predict(torch.zeros(1, 1, 5, 7, 6))["dose"].value.shape == (1, 5, 7, 6)
    expected = model.predict(x[:3])
    assert_close(mw.load(saved(model.trainer), optimizer=ADAM).predict(x[:3]), expected, equal_nan=True)
    assert Path("parts_maps.png") in list(draw_all(model, loader(x, targets), Path()))
    session = onnxruntime.InferenceSession(as_onnx(traced(model.ensemble, x[:2]), "{}", ["inputs"], list(tasks)))
    found = list(map(torch.from_numpy, session.run(None, {"inputs": x[:3].numpy()})))
    assert_close(found, [field for own in expected.values() for field in own], equal_nan=True, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.long])
def test_the_loss_of_overlapping_masks_is_torchs_with_a_weight_for_each_label(dtype):
    outputs, targets = torch.randn(2, 2, 2, 2), (1.9 * torch.rand(2, 2, 2, 2)).clamp(max=1).to(dtype)
    weights = torch.tensor([3.0, 7])[:, None, None]
    expected = F.binary_cross_entropy_with_logits(outputs, targets.float(), pos_weight=weights, reduction="none")
    assert_close(mw.MultiLabelSegmentation(2, class_weights=[3, 7]).loss(outputs, targets), expected)


def test_overlapping_masks_are_weighed_and_scored_label_by_label():
    class WithF1(mw.MultiLabelSegmentation):
        def make_metrics(self):
            return super().make_metrics() | {"f1": torchmetrics.classification.MultilabelF1Score(3)}

    x = torch.randn(16, 3, 4, 5)
    truth = with_missing((x > torch.tensor([-1, 0, 1]).view(3, 1, 1)).long(), -100)
    model = fitted({"y": WithF1(3, class_weights="balanced")}, partial(nn.Conv2d, 3, 4, 1), x, {"y": truth}, 2)
    counts = torch.stack([(truth == answer).sum((0, 2, 3)) for answer in (0, 1)], 1)
    assert_close(model.tasks["y"].class_factors(), counts.sum(1, keepdim=True) / (2 * counts))
    figures, answer = model.report["tasks"]["y"], model.predict(x)["y"]
    assert {field.shape for field in answer} == {x.shape}
    said = (answer.mean > 0.5) & (truth >= 0)
    overlaps = (said & (truth == 1)).sum((0, 2, 3)) / (said | (truth == 1)).sum((0, 2, 3))
    assert figures["miou"] == pytest.approx(overlaps.mean().item())
    assert figures["f1"] == pytest.approx((2 * overlaps / (1 + overlaps)).mean().item())
    assert figures["accuracy"] == pytest.approx((answer.value == truth).sum().item() / figures["labels"])
    assert figures["labels"] == counts.sum()


@pytest.mark.parametrize(
    ("task", "layer", "targets", "message"),
    [
        (mw.MultiLabel(3), nn.Conv2d, torch.ones(8, 3, 4, 4), "use MultiLabelSegmentation"),
        (mw.Segmentation(3), nn.Conv2d, torch.ones(8, 3, 4, 4), "sum to 1.*use MultiLabelSegmentation"),
        (mw.Segmentation(3), nn.Conv2d, torch.ones(8, 5, 4, 4), r"\(batch, height, width\), and got \(8, 5, 4, 4\)"),
        (mw.Segmentation(4), nn.Conv3d, torch.full((8, 4, 4, 4), 0.25), "whole numbers"),
        (mw.Segmentation(3), nn.Conv3d, torch.ones(8, 4, 4), r"\(batch, depth, height, width\), and got \(8, 4, 4\)"),
        (mw.MultiLabelSegmentation(3), nn.Conv2d, torch.ones(8, 4, 4), r"\(batch, 3, height, width\), and got"),
        (mw.MultiLabelSegmentation(3), nn.Conv2d, torch.full((8, 3, 4, 4), 255), "one is 255"),
    ],
)
def test_targets_that_do_not_fit_are_named(task, layer, targets, message):
    x = volumes(4, 8) if layer is nn.Conv3d else volumes(1, 8)[:, 0]
    with pytest.raises(ValueError, match=f"task 'y'.*{message}"):
        fitted({"y": task}, partial(layer, 1, 4, 1), x, {"y": targets})


class Strided(nn.Conv2d):
    def __init__(self, key):
        super().__init__(1, 4, 3, 4, 1)
        self.key = key

    def forward(self, inputs):
        return super().forward(inputs[self.key])


@pytest.mark.parametrize("key", ["image", 2])
def test_maps_follow_the_largest_image_among_the_inputs_and_an_earlier_state_its_outputs(key):
    def inputs(*size):
        parts = {"age": torch.ones(2, 1), "thumbnail": torch.ones(2, 1, 3, 3), "image": torch.randn(2, 1, *size)}
        return parts if key == "image" else tuple(parts.values())

    model = tiny_model(tasks={"full": mw.Segmentation(2), "half": mw.DenseRegression()}, trunk=partial(Strided, key))
    targets = {"full": torch.randint(2, (2, 16, 16)), "half": torch.randn(2, 8, 8)}
    quiet_trainer().fit(model, whole_batches((inputs(16, 16), targets)))
    assert [answer.value.shape[1:] for answer in model.predict(inputs(14, 22)).values()] == [(14, 22), (7, 11)]
    unmarked = encoder_state.without(model.state_dict())  # only today's format has that entry
    for ratios, size in [([4.0, 4], (16, 24)), ([1.0, 2, 1], (28, 22))]:
        model.load_state_dict(unmarked | {"ensemble.task_list.0.resize._extra_state": torch.tensor(ratios)})
        model.load_state_dict(model.state_dict())
        assert model.predict(inputs(14, 22))["full"].value.shape[1:] == size
