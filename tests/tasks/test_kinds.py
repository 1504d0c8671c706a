"""Each kind of task learns, scores and predicts by the entry."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import flat, loader, quiet_trainer, scored, tiny_data, tiny_model

ADAM = partial(torch.optim.Adam, lr=0.05)


def halving_trunk():
    return nn.Sequential(nn.Conv2d(1, 4, 2, stride=2), nn.Tanh())


def blocks(size=32):
    """Images of 8×8 whose 4×4 blocks are flat."""
    return F.interpolate(torch.randn(size, 1, 2, 2, generator=torch.Generator().manual_seed(0)), scale_factor=4)


def fitted(tasks, x, targets, epochs=6, **arguments):
    model = tiny_model(tasks=tasks, optimizer=ADAM, temperature=0.001, **arguments)
    quiet_trainer(max_epochs=epochs).fit(model, loader(x, targets, 16))
    return model


def with_missing(targets, mark=torch.nan):
    missing = torch.rand(targets.shape, generator=torch.Generator().manual_seed(3)) < 0.3
    return targets.masked_fill(missing, mark)


def test_vectors_with_missing_labels_are_learnt_and_counted_by_the_entry():
    x, _ = tiny_data(128)
    targets = {"signs": with_missing((x > 0).float()), "sizes": with_missing(x * torch.tensor([1e-3, 1, 1e4]) + 50)}
    model = fitted({"signs": mw.MultiLabel(3), "sizes": mw.Regression(size=3)}, x, targets)
    figures, answers = scored(model, x, targets), model.predict(x)
    assert [own["labels"] for own in figures.values()] == [int((~own.isnan()).sum()) for own in targets.values()]
    assert min(figures["signs"]["auroc"], figures["sizes"]["r2"]) > 0.9
    errors = (answers["sizes"].mean - targets["sizes"]).square().nanmean(0).sqrt()
    assert figures["sizes"]["rmse"] == pytest.approx(errors.mean().item(), rel=1e-4)
    assert {field.shape for answer in answers.values() for field in answer} == {(128, 3)}


def test_maps_are_learnt_at_their_targets_size_beside_a_label_for_the_image():
    x = blocks(64)
    targets = {"mask": with_missing((x[:, 0] > 0).byte(), 255), "depth": with_missing(100 + 5 * x[:, 0])}
    targets |= {"pair": torch.cat([x, 1000 * x], 1), "bright": x.mean((1, 2, 3)) > 0}
    tasks = {"mask": mw.Segmentation(2, ignore_index=255), "depth": mw.DenseRegression(), "pair": mw.DenseRegression(2)}
    model = fitted(tasks | {"bright": mw.Binary()}, x, targets, 10, trunk=halving_trunk)
    figures, answers = scored(model, x, targets), model.predict(x)
    assert min(figures["mask"]["miou"], figures["depth"]["r2"], figures["pair"]["r2"], figures["bright"]["auroc"]) > 0.8
    labelled = targets["mask"] != 255
    truth, predicted = targets["mask"][labelled], answers["mask"].value[labelled]
    overlaps = [
        ((truth == own) & (predicted == own)).sum() / ((truth == own) | (predicted == own)).sum() for own in (0, 1)
    ]
    assert figures["mask"]["miou"] == pytest.approx(sum(overlaps).item() / 2)
    assert figures["mask"]["accuracy"] == pytest.approx((truth == predicted).float().mean().item())
    assert figures["mask"]["labels"] == labelled.sum()
    assert [field.shape[1:] for field in answers["mask"]] == [(2, 8, 8), *[(8, 8)] * 4]
    assert {field.shape[1:] for field in answers["depth"]} == {(8, 8)}
    assert model.predict(torch.zeros(1, 1, 12, 10))["pair"].model_uncertainty.shape == (1, 2, 12, 10)


def test_tokens_take_a_label_each_or_one_for_all():
    tokens = torch.randint(6, (64, 5))
    targets = {"tag": with_missing(tokens % 3, -100), "value": 10.0 * tokens, "mostly_odd": (tokens % 2).sum(1) > 2}
    tasks = {"tag": mw.Segmentation(3), "value": mw.DenseRegression(), "mostly_odd": mw.Binary()}
    model = fitted(tasks, tokens, targets, 10, trunk=lambda: nn.Embedding(6, 4))
    figures = scored(model, tokens, targets)
    assert torch.equal(model.predict(tokens)["tag"].value, tokens % 3)
    assert min(figures["value"]["r2"], figures["mostly_odd"]["auroc"]) > 0.9


@pytest.mark.parametrize(
    "kind", [mw.Binary, partial(mw.Classification, 2), mw.Regression, partial(mw.Binary, class_weights="balanced")]
)
def test_tasks_of_one_kind_run_as_one_as_they_would_apart(kind):
    x, targets = tiny_data()
    labels = targets["b"].float()
    targets = {"p": with_missing(labels), "q": (1 - labels)[:, None], "r": labels.roll(1)}
    task = kind()
    apart = kind()
    apart.__class__ = type("Apart", (type(task),), {})
    models = [tiny_model(tasks=dict.fromkeys(targets, own)) for own in (task, apart)]
    for model in models:
        quiet_trainer().fit(model, {"all": loader(x, targets), "one": loader(x, {"r": targets["r"]})})
    assert [len(model.ensemble.groups) for model in models] == [1, 3]
    assert_close(models[0].predict(x), models[1].predict(x), equal_nan=True, rtol=1e-4, atol=1e-5)
    assert_close(*(scored(model, x, targets) for model in models), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("weights", [None, [1.0, 2.0, 5.0]])
@pytest.mark.parametrize("is_soft", [False, True])
def test_the_loss_is_torchs_cross_entropy(weights, is_soft):
    outputs, factors = torch.randn(6, 3, 4, 4), weights and torch.tensor(weights)
    targets = torch.randn(6, 3, 4, 4).softmax(1) if is_soft else torch.randint(3, (6, 4, 4))
    expected = F.cross_entropy(outputs, targets, factors, reduction="none")
    assert_close(mw.Segmentation(3, class_weights=weights).loss(outputs, targets), expected)
    assert_close(
        mw.Classification(3, class_weights=weights).loss(outputs[..., 0, 0], targets[..., 0, 0]), expected[:, 0, 0]
    )


def test_a_variance_that_is_far_off_is_pulled_back_steadily():
    """The likelihood's own gradient is 1/160 far above, and vanishes far below."""
    outputs = torch.tensor([[0.0, 80], [0, -80], [0, 0]], requires_grad=True)
    mw.Regression(0, 1).loss(outputs, torch.tensor([0.1, 0.1, math.log(2) ** 0.5])).sum().backward()
    assert outputs.grad[:, 1].tolist() == pytest.approx([0.5, -12, 0], abs=1e-3)


def test_a_labels_weight_is_torchs_pos_weight():
    outputs, targets = torch.randn(6, 2), torch.rand(6, 2)
    expected = F.binary_cross_entropy_with_logits(outputs, targets, pos_weight=torch.tensor([3.0, 7]), reduction="none")
    assert_close(mw.MultiLabel(2, class_weights=[3, 7]).loss(outputs, targets), expected)


def test_balanced_weights_are_inverse_to_the_first_epochs_shares():
    x, labels = tiny_data(32)[0], torch.tensor([0] * 24 + [1] * 4 + [2] * 2 + [-100] * 2)
    model = fitted({"a": mw.Classification(3, class_weights="balanced")}, x, {"a": labels}, 2)
    assert_close(model.tasks["a"].class_factors(), 10 / torch.tensor([[24.0, 4, 2]]))


def test_one_hot_labels_train_like_indices():
    x, targets = tiny_data()
    tasks = dict.fromkeys("ab", mw.Classification(3))
    soft = fitted(tasks, x, {"a": F.one_hot(targets["a"]).float(), "b": targets["a"]}, 1)
    assert_close(flat(soft), flat(fitted(tasks, x, dict.fromkeys("ab", targets["a"]), 1)), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "width", "shape"),
    [
        (partial(mw.Classification, 2), 2, ()),
        (mw.Binary, 1, ()),
        (partial(mw.MultiLabel, 3), 3, (3,)),
        (mw.Regression, 1, ()),
        (partial(mw.Regression, size=3), 3, (3,)),
        (partial(mw.Segmentation, 2), 2, (8, 8)),
        (mw.DenseRegression, 1, (8, 8)),
    ],
)
def test_every_kind_takes_a_head_and_checks_its_shape(kind, width, shape):
    def model(outputs):
        def head(features):
            return nn.Sequential(
                nn.Conv2d(features, outputs, 1 if len(shape) == 2 else 4),
                nn.Flatten() if len(shape) < 2 else nn.Identity(),
            )

        return fitted({"y": kind(head=head)}, blocks(16), {"y": torch.randint(2, (16, *shape))}, 1, trunk=halving_trunk)

    assert model(width).predict(blocks(2))["y"].value.shape == (2, *shape)
    with pytest.raises(ValueError, match=rf"task 'y'.*must return shape \(batch, {width}.*returned \(16, 5"):
        model(5)


@pytest.mark.parametrize(
    ("task", "targets", "message"),
    [
        (mw.MultiLabel(3), torch.zeros(8, 4), r"shape \(batch, 3\), and got \(8, 4\)"),
        (mw.MultiLabel(3), torch.full((8, 3), 2), "one is 2"),
        (mw.Regression(), torch.zeros(8, 2), r"shape \(batch,\), and got \(8, 2\)"),
        (mw.Classification(3), torch.full((8, 3), 0.5), "must sum to 1"),
        (mw.Segmentation(2), torch.zeros(8), r"shape \(batch, height, width\), and got \(8,\)"),
        (mw.Segmentation(2), torch.full((8, 8, 8), 255), "one is 255"),
        (mw.DenseRegression(2), torch.zeros(8, 8, 8), r"shape \(batch, 2, height, width\), and got \(8, 8, 8\)"),
    ],
)
def test_targets_that_do_not_fit_are_named(task, targets, message):
    with pytest.raises(ValueError, match=f"task 'y'.*{message}"):
        fitted({"y": task}, blocks(8), {"y": targets}, 1, trunk=halving_trunk)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int16, torch.uint16, torch.uint32])
def test_labels_of_any_integer_dtype_train_alike(dtype):
    tasks = {"a": mw.Classification(2), "b": mw.Classification(2), "sign": mw.Binary(), "number": mw.Regression()}
    x, dense = blocks(8), {"mask": mw.Segmentation(2), "depth": mw.DenseRegression()}
    models = []
    for labels in ((x[:, 0] > 0).to(dtype), (x[:, 0] > 0).long()):
        targets = dict.fromkeys(tasks, labels[:, 0, 0]) | dict.fromkeys(dense, labels)
        models.append(fitted(tasks | dense, x, targets, 1, trunk=halving_trunk))
    assert torch.equal(*map(flat, models))


def test_scoring_maps_keeps_nothing_that_grows():
    for task in (mw.Segmentation(3), mw.DenseRegression()):
        states = [state for metric in task.make_metrics().values() for state in metric.metric_state.values()]
        assert states
        assert all(isinstance(state, torch.Tensor) for state in states)  # a list would gain an item with each batch
