"""`losses=`: objectives across tasks, or with no label."""

import json
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.step.ensemble.bare import BareStep
from tests.helpers import flat, loader, mwgrad, quiet_trainer, saved, tiny_data, tiny_model, train, whole_batches
from tests.step import reference

X, _ = tiny_data(64)
TARGETS = {"click": (X[:, 0] > 0).long(), "bought": ((X[:, 0] > 0) & (X[:, 1] > 0)).long()}
TASKS = {"click": mw.Binary(), "buy": mw.Binary()}


def click_then_buy(outputs, batch):
    _, targets = batch
    both = outputs["click"].sigmoid() * outputs["buy"].sigmoid()
    return F.binary_cross_entropy(both[:, 0], targets["bought"].to(both.dtype))


def agreement(outputs, batch):
    first, second = outputs.values()
    return (first - second).square().mean()


@pytest.mark.parametrize("trunk", [partial(mw.MLP, 3, 4, 1), partial(mw.MMoE, 3, 4, 2)], ids=["MLP", "MMoE"])
@pytest.mark.parametrize("buy", [mw.Binary(), mw.Binary(head=partial(nn.Linear, out_features=1))], ids=["one", "apart"])
def test_the_trunks_weigh_it_and_the_heads_add_it(trunk, buy):
    model = tiny_model(
        trunk=trunk,
        tasks=TASKS | {"buy": buy},
        losses={"both": click_then_buy},
        estimator=mw.Independent(),
        weighting=mw.ProjectedGradient(),
        priorities={"both": 4},
    ).double()
    ensemble, batch = model.ensemble, (X.double(), TARGETS)
    outputs = ensemble.outputs(batch[0])
    click = sum(reference.loss(own, TARGETS["click"]) for own in outputs["click"])
    both = sum(click_then_buy({name: own[i] for name, own in outputs.items()}, batch) for i in range(3))
    trunks, heads = list(ensemble.trunks.parameters()), list(ensemble.heads.parameters())

    outcome = BareStep(ensemble, model.flow, mw.Independent())(batch)
    directions = {id(parameter): direction for parameter, direction in outcome.directions}
    for parameters, loss in ((trunks, (click + 4 * both) / 6), (heads, click + both)):
        assert_close(reference.flat(directions[id(p)] for p in parameters), reference.gradient(loss, parameters))
    velocities = torch.stack([reference.gradient(loss, trunks) for loss in (click, 0 * click, both)])
    assert_close(outcome.comparison.field.gram, velocities @ velocities.T / 3)


def test_heads_without_labels_move_by_svgd_on_all_rows():
    model = tiny_model(
        tasks={"buy": mw.Binary(head=partial(nn.Linear, out_features=1))}, losses={"size": size}
    ).double()
    heads, outputs = model.ensemble.heads[0], model.ensemble.outputs(X.double())["buy"]
    own = [list(head.parameters()) for head in heads]
    scores = [reference.gradient(size({"buy": outputs[i]}, None), own[i]) for i in range(3)]
    expected = reference.velocity("SVGD", scores, reference.kernel(list(outputs)), own, 0.3)
    directions = BareStep(model.ensemble, model.flow, mw.SVGD())((X.double(), {})).directions
    assert_close(reference.flat(direction for _, direction in directions[:6]), torch.cat(expected))


def size(outputs, batch):
    return (outputs["buy"] - 1).square().mean()


def test_a_head_learns_from_it_alone_and_it_is_validated_and_stored_like_a_task():
    losses = {"both": click_then_buy, "absent": lambda outputs, batch: None}
    model = tiny_model(tasks=TASKS, losses=losses, optimizer=partial(torch.optim.AdamW, lr=0.1), temperature=0.001)
    trainer, rows = quiet_trainer(max_epochs=15), loader(X, TARGETS, 24)
    with pytest.warns(UserWarning, match="The task 'absent' saw no label"):
        trainer.fit(model, rows, rows)
    clicked, outputs = TARGETS["click"] == 1, model.ensemble.outputs(X)
    assert (model.predict(X)["buy"].value == TARGETS["bought"])[clicked].float().mean() > 0.85
    each = [click_then_buy({name: own[i] for name, own in outputs.items()}, (X, TARGETS)) for i in range(3)]
    figures = model.report["tasks"]
    assert figures["both"] == {"loss": pytest.approx(sum(each).item() / 3, 1e-4), "labels": 64}
    assert trainer.callback_metrics["val/loss"] == pytest.approx(
        (figures["click"]["nll"] + figures["both"]["loss"]) / 2
    )
    assert {"train/both/loss", "weights/both", "val/both/loss"} <= trainer.callback_metrics.keys()

    path, trunk = saved(trainer), {"trunk": lambda: nn.Sequential(nn.Linear(3, 4), nn.Tanh())}
    assert_close((untrusted := mw.load(path, **trunk))(X), model(X))
    with pytest.raises(ValueError, match="loss 'both' was not loaded"):
        quiet_trainer().validate(untrusted, rows)
    assert_close(mw.load(path, **trunk, losses=dict(reversed(losses.items()))).weights, model.weights[[0, 1, 3, 2]])
    with pytest.raises(ValueError, match="The checkpoint has the tasks 'click', 'buy', 'both'"):
        mw.load(path, **trunk, losses=None)


def test_a_reconstruction_needs_no_targets():
    class Decoded(mw.Task):
        def make_head(self, feature_dim):
            return nn.Linear(feature_dim, 3)

    model = tiny_model(tasks={"x": Decoded()}, losses={"rebuilt": lambda o, batch: F.mse_loss(o["x"], batch[0])})
    before = F.mse_loss(model(X)["x"], X)
    quiet_trainer(max_epochs=20).fit(model, whole_batches((X, {})))
    assert F.mse_loss(model(X)["x"], X) < 0.8 * before
    assert flat(model).isfinite().all()


@pytest.mark.parametrize("idle", [0, 1])
def test_a_particle_for_which_it_is_none_counts_as_zero(idle):
    def if_positive(outputs, batch):
        return outputs["buy"].mean() if outputs["buy"].mean() > 0 else None

    model = tiny_model(tasks={"buy": mw.Binary()}, losses={"sure": if_positive}, num_particles=2)
    head = model.ensemble.heads[0].module
    head.weight.data.zero_(), head.bias.data.fill_(3)[idle].neg_()
    quiet_trainer().validate(model, whole_batches((X, {})), verbose=False)
    assert model.report["tasks"]["sure"]["loss"] == 1.5


def test_a_head_that_only_it_reaches_is_refused_if_it_returns_probabilities():
    buy = mw.Binary(head=lambda width: nn.Sequential(nn.Linear(width, 1), nn.Sigmoid()))
    model = tiny_model(tasks=TASKS | {"buy": buy}, losses={"both": click_then_buy})
    with pytest.raises(ValueError, match="head of the task 'buy' ends in a sigmoid"):
        quiet_trainer().fit(model, loader(X, TARGETS))


def test_a_module_follows_the_models_dtype_and_device():
    class Judge(nn.Linear):
        def forward(self, outputs, batch):
            return super().forward(outputs["buy"]).square().mean()

    model = tiny_model(tasks=TASKS, losses={"judged": Judge(1, 2).requires_grad_(False)})
    quiet_trainer(precision="64-true").fit(model, loader(X, TARGETS))
    assert model.to("meta").ensemble.losses["judged"].weight.is_meta


def test_from_the_command_line(capsys):
    run = train("--model.losses", json.dumps({"alike": f"{__name__}.agreement"}))
    assert "\nalike " in capsys.readouterr().out
    mwgrad("train", "--ckpt_path", "last")
    mwgrad("evaluate", "--ckpt_path", run / "checkpoints" / "best.ckpt", "--trust", "--plots", "plots")
    assert json.loads((run / "metrics.json").read_text())["tasks"]["alike"]["labels"] == 51


@pytest.mark.parametrize(
    ("losses", "error"),
    [
        ({"click": agreement}, "both a task and one of the losses"),
        ({"each": lambda outputs, batch: outputs["buy"]}, r"one number, and gave shape \(8, 1\)"),
        ({"layer": nn.Linear(1, 1)}, "would not train"),
    ],
)
def test_a_loss_that_cannot_work(losses, error):
    with pytest.raises(ValueError, match=error):
        quiet_trainer().fit(tiny_model(tasks=TASKS, losses=losses), loader(X, TARGETS))


def by_inputs(outputs, batch):
    (slope,) = torch.autograd.grad(outputs["a"].sum(), batch[0].requires_grad_(), materialize_grads=True)
    return slope.square().mean()


def by_inputs_of_a_product(outputs, batch):
    inputs = batch[0].requires_grad_()
    return torch.autograd.grad((outputs["a"] * inputs).sum(), inputs, create_graph=True)[0].square().mean()


def by_a_column(outputs, batch):
    return torch.autograd.grad(outputs["a"].sum(), batch[0][:, 0], allow_unused=True)[0]


def by_backward(outputs, batch):
    outputs["a"].sum().backward(retain_graph=True)
    return batch[0].grad


def by_jacobian(outputs, batch):
    return torch.autograd.functional.jacobian(lambda _: outputs["a"].sum(), batch[0]).sum()


@pytest.mark.parametrize("loss", [by_inputs, by_inputs_of_a_product, by_a_column, by_backward, by_jacobian])
def test_a_derivative_by_the_inputs_is_refused(loss):
    with pytest.raises(ValueError, match=r"'slope' takes a derivative by the inputs.*ParticleModule"):
        quiet_trainer().fit(tiny_model(losses={"slope": loss}), loader(*tiny_data()))


def test_a_derivative_by_the_outputs_is_allowed():
    def by_outputs(outputs, batch):
        (slope,) = torch.autograd.grad(outputs["a"].sin().sum(), outputs["a"], create_graph=True)
        return slope.mean()

    models = [tiny_model(losses={"slope": loss}) for loss in (by_outputs, lambda outputs, _: outputs["a"].cos().mean())]
    for model in models:
        quiet_trainer().fit(model, loader(*tiny_data()))
    torch.testing.assert_close(*(model.state_dict() for model in models))
