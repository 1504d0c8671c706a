"""Missing labels in tasks that users write, and tasks that have loaders of their own."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close
from torchmetrics import MeanAbsoluteError

import mtl_mwgrad as mw
from tests.helpers import flat, loader, quiet_trainer, scored, tiny_data, tiny_model


class Custom(mw.Task):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula

    def make_head(self, feature_dim):
        return nn.Linear(feature_dim, 3)

    def loss(self, outputs, targets):
        return self.formula(outputs, targets)

    def make_metrics(self):
        return {"mae": MeanAbsoluteError()}


def partly_labelled():
    """The first row of each batch has no label, and the second lacks one."""
    x, _ = tiny_data(16)
    targets = x.clone()
    targets[0::8] = targets[1::8, 1] = torch.nan
    return x, targets


def fitted(formula, x, targets, takes_gaps=None):
    task = Custom(formula)
    task.takes_gaps = takes_gaps
    model = tiny_model("ensemble", tasks={"y": task})
    quiet_trainer().fit(model, loader(x, {"y": targets}))
    return model


def test_a_loss_per_entry_is_masked_like_one_that_ignores_missing_labels_itself():
    x, targets = partly_labelled()
    masked = fitted(lambda outputs, targets: (outputs - targets).abs(), x, targets)
    # Each batch has 20 entries in 7 rows.
    by_row = fitted(
        lambda o, t: ((o - t.nan_to_num()).abs() * t.isfinite()).sum(1) * 7 / 20, x, targets, takes_gaps=True
    )
    assert_close(flat(masked), flat(by_row))
    error = (masked(x)["y"] - targets).abs().nanmean().item()
    each = (masked.ensemble.outputs(x)["y"] - targets).abs().nanmean().item()
    assert scored(masked, x, {"y": targets})["y"]["loss"] == pytest.approx(each)
    for model in (masked, by_row):
        figures = scored(model, x, {"y": targets})["y"]
        assert (figures["labels"], figures["mae"]) == (40, pytest.approx(error))


@pytest.mark.parametrize(
    ("formula", "mark"),
    [
        (lambda o, t: (o - t).abs().mean(1), torch.nan),
        (lambda o, t: (o - t).square().nanmean(), torch.nan),
        (lambda o, t: F.binary_cross_entropy_with_logits(o, t.float(), reduction="none").mean(1), -100),
        (lambda o, t: -o.log_softmax(1).gather(1, t).mean(1), -100),
    ],
)
def test_a_loss_per_row_is_refused_partly_labelled_rows_until_it_gives_them_up(formula, mark):
    x, targets = partly_labelled()
    labels = (x > 0).long() if mark == -100 else x
    with pytest.raises(ValueError, match=r"task 'y' lacks some of its labels.*takes_gaps = True.*takes_gaps = False"):
        fitted(formula, x, labels.masked_fill(targets.isnan(), mark))
    with pytest.warns(UserWarning, match="'y' lost 2 of its 14 labelled rows"):
        model = fitted(formula, x, labels.masked_fill(targets.isnan(), mark), takes_gaps=False)
    whole = fitted(formula, x, labels.masked_fill(targets.isnan().any(1, keepdim=True), mark))
    assert torch.equal(flat(model), flat(whole))


class Position(mw.Regression):
    takes_gaps = False

    def loss(self, outputs, targets):
        return super().loss(outputs, targets).mean(1)


class Dice(mw.Segmentation):
    takes_gaps = False

    def loss(self, outputs, targets):
        shares, truth = outputs.softmax(1), F.one_hot(targets.long(), 2).movedim(-1, 1)
        return 1 - ((2 * (shares * truth).sum((2, 3)) + 1) / ((shares + truth).sum((2, 3)) + 1)).mean(1)


class MaskedDice(mw.Segmentation):
    takes_gaps = True

    def loss(self, outputs, targets):
        known = (targets != self.ignore_index)[:, None]
        shares, truth = outputs.softmax(1) * known, F.one_hot((targets == 1).long(), 2).movedim(-1, 1) * known
        return 1 - ((2 * (shares * truth).sum((2, 3)) + 1) / ((shares + truth).sum((2, 3)) + 1)).mean(1)


@pytest.mark.parametrize("kind", [Position, Dice, MaskedDice])
def test_a_shipped_kind_with_a_loss_per_row_keeps_its_figures_and_intervals(kind):
    x, targets = partly_labelled()
    arguments, trunk = {"size": 3}, {}
    if kind is not Position:
        x, arguments, trunk = torch.randn(16, 4, 1, 3), {"num_classes": 2, "ignore_index": 255}, {"trunk": nn.Identity}
        targets = (targets > 0).byte().masked_fill(targets.isnan(), 255)[:, None]
    models = [tiny_model(tasks={"y": task(**arguments)}, **trunk) for task in (kind, kind.__base__)]
    for model in models:
        quiet_trainer().validate(model, loader(x, {"y": targets}), verbose=False)
    by_row, by_entry = (model.report["tasks"]["y"] for model in models)
    assert by_row | {"loss": None} == by_entry | {"loss": None}
    assert_close(*(model.intervals(x, 0.5) for model in models))
    if kind is not Position:
        rows = (targets != 255).flatten(1).sum(1) >= (3 if kind is Dice else 1)
        losses = [models[0].tasks["y"].loss(each[rows], targets[rows]) for each in models[0].ensemble.outputs(x)["y"]]
        assert by_row["loss"] == pytest.approx(torch.cat(losses).mean().item())


@pytest.mark.parametrize(("takes_gaps", "labels"), [(True, 40), (False, 12)])
def test_takes_gaps_decides_which_labels_count(takes_gaps, labels):
    (x, targets), task = partly_labelled(), Custom(lambda o, t: (o - t.nan_to_num()).abs().mean(1))
    task.takes_gaps = takes_gaps
    assert scored(tiny_model(tasks={"y": task}), x, {"y": targets})["y"]["labels"] == labels


def test_a_task_may_say_which_rows_are_labelled():
    class Positive(Custom):
        def labelled(self, targets):
            return targets[:, 0] > 0

    x, _ = tiny_data()
    model, rows = tiny_model(tasks={"y": Positive(lambda o, t: (o - t).abs().mean(1))}), x[:, 0] > 0
    figures = scored(model, x, {"y": x})["y"]
    assert (figures["labels"], figures["mae"]) == (
        rows.sum(),
        pytest.approx((model(x)["y"] - x)[rows].abs().mean().item()),
    )


def test_a_tasks_own_parameter_is_trained():
    class Offset(Custom):
        def loss(self, outputs, targets):
            return (outputs + self.shift - targets).square().mean(1) / 2

    (x, _), task = tiny_data(8), Offset(None)
    task.shift = nn.Parameter(torch.zeros(()))
    model = tiny_model(tasks={"y": task})
    error = (model(x)["y"] - x).mean()
    quiet_trainer().fit(model, loader(x, {"y": x}))
    assert_close(model.tasks["y"].shift, -0.1 * error)


def test_a_task_is_standardised_in_the_first_epoch_that_has_its_labels():
    x, targets = tiny_data(16)
    epochs = iter([{"a": targets["a"]}, {"late": 4000 + x[:, 0].double()}, {"late": x[:, 0], "a": targets["a"]}])

    class Changing(mw.MWGraDModule):
        def train_dataloader(self):
            return loader(x, next(epochs))

    model = tiny_model(tasks={"a": mw.Classification(3), "late": mw.Regression(), "never": mw.Regression()})
    model.__class__ = Changing
    with pytest.warns(UserWarning, match="saw no label") as told:
        quiet_trainer(max_epochs=3, reload_dataloaders_every_n_epochs=1).fit(model)
    assert any("'late', 'never' saw no label in epoch 0" in str(warning.message) for warning in told)
    expected = torch.tensor([[16, 4000 + x[:, 0].double().mean(), x[:, 0].double().var(correction=0)]])
    assert_close(model.tasks["late"].column_state(), expected.double())


def test_a_loader_per_task_equals_one_with_missing_labels():
    x, targets = tiny_data(24)
    apart, together = (tiny_model(kernel_space="parameters") for _ in range(2))
    first, second = (
        loader(x[:16], {"a": targets["a"][:16]}),
        torch.utils.data.TensorDataset(x[16:20], targets["b"][16:20]),
    )
    quiet_trainer().fit(apart, {"a": first, "b": torch.utils.data.DataLoader(second, 4)})

    rows = torch.tensor([*range(8), *range(16, 20), *range(8, 20)])  # the shorter loader starts over
    padded = {
        "a": targets["a"][rows].masked_fill(rows >= 16, -100),
        "b": targets["b"][rows].masked_fill(rows < 16, -100),
    }
    quiet_trainer().fit(together, loader(x[rows], padded, 12))
    assert_close(apart.state_dict(), together.state_dict())


@pytest.mark.parametrize("gram", ["parameters", "features"])
def test_each_tasks_inputs_may_have_their_own_shape(gram):
    tasks = {"mask": mw.Segmentation(2), "bright": mw.Binary()}
    small, large = torch.randn(16, 1, 4, 4), torch.randn(24, 1, 6, 8) + torch.randn(24, 1, 1, 1)
    loaders = {
        "mask": loader(small, {"mask": (small[:, 0] > 0).long()}),
        "bright": loader(large, {"bright": large.mean((1, 2, 3)) > 0}),
    }
    model = tiny_model(tasks=tasks, trunk=lambda: nn.Conv2d(1, 4, 1), gram_space=gram, temperature=0.001)
    quiet_trainer(max_epochs=8).fit(model, loaders, loaders)
    figures = model.report["tasks"]
    assert (figures["mask"]["labels"], figures["bright"]["labels"]) == (256, 24)
    assert min(figures["mask"]["accuracy"], figures["bright"]["auroc"]) > 0.9


def test_a_misspelt_task_is_no_left_out_task():
    x, targets = tiny_data()
    model = tiny_model(tasks={"a": mw.Classification(3), "sign": mw.Binary()})
    with pytest.raises(ValueError, match=r"names 'sing'.*Did you mean sign"):
        quiet_trainer().fit(model, loader(x, {"a": targets["a"], "sing": targets["b"]}))
