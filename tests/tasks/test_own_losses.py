"""A user's loss sees one particle, and may have a value per entry, per row or per batch."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import flat, loader, quiet_trainer, tiny_data, tiny_model, whole_batches

X, TARGETS = tiny_data(12)


class Own(mw.Task):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def make_head(self, feature_dim):
        return nn.Linear(feature_dim, 3)

    def loss(self, outputs, targets):
        return self.function(outputs, targets)


LOSSES = {
    "per entry, across rows": lambda o, t: (o - o.mean(0) - t).square(),
    "InfoNCE": lambda o, t: F.cross_entropy(o @ t.T, torch.arange(len(o)), reduction="none"),
    "Cox": lambda o, t: (lambda s: (s.logcumsumexp(0) - s).mean())(o[t[:, 0].argsort(), 0]),
    "Dice": lambda o, t: 1 - 2 * (o.sigmoid() * t.abs()).sum() / (o.sigmoid().sum() + t.abs().sum()),
}


@pytest.mark.parametrize("function", LOSSES.values(), ids=LOSSES)
def test_it_is_taken_on_each_particles_labelled_rows(function):
    model, expected = (tiny_model("ensemble", tasks={"y": Own(function)}) for _ in range(2))
    targets = X.flip(1).index_fill(0, torch.tensor([2, 7]), torch.nan)
    batches, rows = whole_batches((X, {"y": targets})), ~targets[:, 0].isnan()
    losses = torch.stack([function(own[rows], targets[rows]).mean() for own in expected.ensemble.outputs(X)["y"]])
    quiet_trainer().validate(model, batches, verbose=False)
    assert model.report["tasks"]["y"]["loss"] == pytest.approx(losses.mean().item())

    quiet_trainer().fit(model, batches)
    losses.sum().backward()
    torch.optim.SGD(expected.parameters(), 0.1).step()
    assert_close(flat(model), flat(expected))


def test_it_is_not_called_without_a_label():
    model = tiny_model(tasks={"y": Own(LOSSES["Dice"]), "b": mw.Binary()})
    batches = [(X, {"y": targets, "b": TARGETS["b"]}) for targets in (X, X * torch.nan)]
    quiet_trainer().fit(model, whole_batches(*batches))
    assert flat(model).isfinite().all()


def test_what_cannot_be_used_is_named():
    with pytest.raises(ValueError, match=r"one value per entry, per row or per batch, and has shape \(3,\)"):
        quiet_trainer().fit(tiny_model(tasks={"y": Own(lambda o, t: (o - t).mean(0))}), loader(X, {"y": X}))
    with pytest.raises(ValueError, match="one value per batch, so it cannot apply the rows' weights"):
        quiet_trainer().fit(tiny_model(tasks={"y": Own(LOSSES["Dice"])}), whole_batches((X, {"y": X}, X[:, 0].abs())))


def test_a_loss_per_batch_takes_weights_that_only_leave_rows_out():
    kept = X[:, 0] > 0
    models = [tiny_model(tasks={"y": Own(LOSSES["Dice"])}) for _ in range(2)]
    for model, batch in zip(models, [(X, {"y": X}, 3.0 * kept), (X[kept], {"y": X[kept]})], strict=True):
        model.flow.temperature = 0  # the kernel counts each row, whatever its weight
        quiet_trainer().fit(model, whole_batches(batch))
    assert_close(*(flat(model.ensemble.trunks) for model in models))


class Squashed(nn.Linear):
    def forward(self, features):
        return torch.sigmoid(super().forward(features)).squeeze(1)


class Clamped(Squashed):
    def forward(self, features):
        return super().forward(features).clamp(1e-4, 1 - 1e-4)


class Joined(nn.Linear):
    def forward(self, features):
        return torch.cat([column.sigmoid() for column in super().forward(features).split(1, 1)], 1)


@pytest.mark.parametrize(
    ("task", "last"),
    [
        (mw.Binary(head=lambda width: nn.Sequential(nn.Linear(width, 1), nn.Sigmoid())), "sigmoid"),
        (mw.Binary(head=lambda width: Squashed(width, 1)), "sigmoid"),
        (mw.Binary(head=lambda width: Clamped(width, 1)), "sigmoid"),
        (mw.Classification(2, head=lambda width: Joined(width, 2)), "sigmoid"),
        (mw.Classification(2, head=lambda width: nn.Sequential(nn.Linear(width, 2), nn.Softmax(1))), "softmax"),
        (mw.Binary(head=lambda width: nn.Sequential(nn.Linear(width, 1), nn.LogSigmoid())), "logsigmoid"),
        (mw.Regression(head=lambda width: Squashed(width, 1)), "sigmoid"),
        (mw.Regression(head=lambda width: nn.Sequential(nn.Linear(width, 1), nn.Softplus())), "softplus"),
    ],
)
def test_a_head_that_squashes_its_outputs_is_refused(task, last):
    with pytest.raises(ValueError, match=f"head of the task 'b' ends in a {last}"):
        quiet_trainer().fit(tiny_model(tasks={"b": task}), loader(X, {"b": TARGETS["b"]}))


def test_a_sigmoid_elsewhere_is_not():
    inner = mw.Classification(3, head=lambda width: nn.Sequential(nn.Sigmoid(), nn.Linear(width, 3), nn.LogSoftmax(1)))
    model = tiny_model(tasks={"a": inner, "b": mw.Regression(0, 1, head=lambda width: Squashed(width, 1))})
    before = flat(model)
    quiet_trainer().fit(model, loader(X, TARGETS))
    assert not flat(model).equal(before)
