"""`ParticleModule`: its step against plain loops, and all that a user's losses may do."""

import copy
from functools import partial

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torchvision.models.detection import FasterRCNN
from torchvision.models.detection.faster_rcnn import FastRCNNPredictor
from torchvision.models.detection.rpn import AnchorGenerator

import mtl_mwgrad as mw
from mtl_mwgrad.step.networks import particles
from tests.helpers import flat, quiet_trainer, whole_batches
from tests.processes import on_ranks
from tests.step import network_reference
from tests.training.problems import POINTS, SGD, Field, batches, losses, model


def fitted(made, data=None, validation=None, **trainer):
    quiet_trainer(**trainer).fit(made, batches() if data is None else data, validation)
    return made


@pytest.mark.parametrize("block", [4, 2**16])
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("rule", ["ProjectedGradient", "MinNorm", "PerParticleMinNorm", "Uniform"])
@pytest.mark.parametrize("estimator", ["Blob", "SVGD", "Independent"])
def test_it_matches_the_plain_loops(estimator, rule, normalize, block, monkeypatch):
    monkeypatch.setattr(particles, "BLOCK_ON_CPU", block)
    weighting = mw.MinNorm(rkhs=False) if rule == "MinNorm" else getattr(mw, rule)()
    ours = model(estimator=getattr(mw, estimator)(), weighting=weighting, normalize_gradients=normalize).double()
    networks = [ours.network(index) for index in range(3)]
    fitted(ours, precision="64-true")

    weights, norms = [[0.5, 0.5]] * 3, [0, 0]
    settings = {"estimator": estimator, "rule": rule, "normalize": normalize, "tau": 0.3, "alpha": 0.05, "beta": 0.05}
    for index, batch in enumerate(batches(points=POINTS.double())):
        weights, norms = network_reference.step(
            networks, losses, batch, weights, norms, updates=index % 2 == 0, **settings
        )
    assert_close(flat(ours.ensemble), flat(nn.ModuleList(networks)), rtol=0, atol=1e-8)
    assert_close(ours.weights.expand(3, 2), torch.tensor(weights, dtype=torch.float64), rtol=0, atol=1e-8)
    assert ours.loss_names == ["fit", "slope"]


class OwnBlob(mw.Blob):
    """A subclass gets the parameters themselves, and not their inner products."""


def test_an_estimator_of_your_own_gives_what_the_shortcut_gives():
    assert_close(flat(fitted(model(estimator=OwnBlob()))), flat(fitted(model())))


@pytest.mark.parametrize(
    "arguments",
    [
        {"estimator": mw.Critic(), "temperature": 0.01},
        {"estimator": mw.SVGD(standardize=True), "weighting": mw.MinNorm(), "temperature": 0.01},
        *({"weighting": mw.TorchJD(name)} for name in ("UPGrad", "FAMO", "UW", "DWA")),
        {"num_particles": 1},
        {"optimizer": None, "temperature": 0.0},
    ],
)
def test_every_kind_of_method_learns(arguments):
    made = model(**arguments)
    trainer = quiet_trainer(max_epochs=5)
    (before,) = trainer.validate(made, batches(), verbose=False)
    trainer.fit(made, batches())
    (after,) = trainer.validate(made, batches(), verbose=False)
    assert after["val/loss"] < 0.98 * before["val/loss"]


def test_a_head_learns_at_full_rate_when_its_loss_has_no_weight():
    arguments = {"weighting": mw.Fixed([1, 0]), "estimator": mw.Independent()}
    ours = model(**arguments)
    network = ours.network(0)
    (slope,) = torch.autograd.grad(losses(network, POINTS)["slope"], network.rate)
    fitted(ours, whole_batches(POINTS))
    assert_close(ours.network(0).rate, network.rate - 0.05 * slope)


def test_one_loss_is_plain_descent():
    ours = model(lambda: nn.Linear(2, 1), lambda network, x: {"only": network(x).square().mean()}, temperature=0)
    network = ours.network(1)
    network(POINTS).square().mean().backward()
    SGD(network.parameters()).step()
    assert_close(flat(fitted(ours, whole_batches(POINTS)).network(1)), flat(network))


def test_accumulated_batches_equal_one():
    assert_close(flat(fitted(model(), batches(4), accumulate_grad_batches=2)), flat(fitted(model())))


def uneven_losses(network, points):
    """Only the rows with a positive first coordinate have `slope`, which leaves some ranks without it."""
    return losses(network, points) if points[0, 0] > 0 else {"fit": losses(network, points)["fit"]}


def test_two_ranks_equal_one_process():
    def train():
        made = fitted(model(), batches(4), batches(4, POINTS[:13]), devices=2, strategy="ddp")
        sometimes = fitted(model(losses=uneven_losses), batches(1), devices=2, strategy="ddp", max_steps=6)
        return flat(made), made.weights, made.report, flat(sometimes), sometimes.loss_names

    order = torch.randperm(32, generator=torch.Generator().manual_seed(0))  # that of a DistributedSampler
    alone = fitted(model(), batches(8, POINTS[order]), batches(4, POINTS[:13]))
    first, second = on_ranks(train)
    assert_close(first[:2], (flat(alone), alone.weights))
    assert first[2]["examples"] == 13
    assert_close(first[2]["tasks"], alone.report["tasks"], rtol=1e-5, atol=1e-5)
    assert_close(first[3], second[3], rtol=0, atol=0)
    assert first[4] == second[4] == ["fit", "slope"]


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_mixed_precision_stays_close(precision):
    scaler = torch.amp.GradScaler("cpu", init_scale=64) if precision == "16-mixed" else None
    mixed = fitted(model(), plugins=[MixedPrecision(precision, "cpu", scaler)])
    assert 0 < (flat(mixed) - flat(fitted(model()))).abs().max() < 0.03


def test_a_front_trades_the_losses_off():
    def opposed(network, points):
        return {"up": (network(points) - 1).square().mean(), "down": (network(points) + 1).square().mean()}

    priorities = [{"up": 9}, {}, {"down": 9}]
    arguments = {"priorities": priorities, "weighting": mw.Uniform(), "temperature": 0}
    front = fitted(model(lambda: nn.Linear(2, 1), opposed, **arguments), validation=batches(), max_epochs=20)
    assert_close(front(torch.zeros(1, 2)).flatten(), torch.tensor([0.8, 0, -0.8]), atol=0.02, rtol=0)
    assert [particle["dominated"] for particle in front.report["particles"]] == [False] * 3


# What a batch and its losses may be


@pytest.mark.parametrize("absent", [{}, {"slope": None}, {"slope": 0}, {"slope": torch.zeros(())}])
def test_a_later_batch_may_leave_a_loss_out(absent):
    def sometimes(network, batch):
        given = losses(network, batch["points"])
        return given if batch["whole"] else {"fit": given["fit"]} | absent

    data = [{"points": POINTS, "whole": whole} for whole in (True, False, False)]
    once = fitted(model(losses=sometimes), whole_batches(data[0]))
    thrice = fitted(model(losses=sometimes), whole_batches(*data))
    assert thrice.network(0).rate == once.network(0).rate
    assert thrice.network(0).bias != once.network(0).bias
    assert_close(thrice.weights, once.weights)


def test_a_parameter_that_a_second_loss_reaches_later_stops_being_a_head():
    def growing(network, batch):
        given = losses(network, POINTS)
        return given | {"fit": given["fit"] + network.rate} if batch else given

    made = fitted(model(losses=growing), whole_batches(0, 1))
    assert "rate" in made.ensemble.reach["fit"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda loss: loss.expand(2), r"'slope' must be a scalar tensor, and has shape \(2,\)"),
        (lambda loss: "high", "'slope' must be a scalar"),
        (lambda loss: loss * 1j, "'slope' is complex"),
        (lambda loss: loss / 0, "'slope' is not finite"),
        (torch.Tensor.detach, "'slope' reaches no trainable parameter"),
        (lambda loss: torch.ones(1, requires_grad=True).sum(), "'slope' reaches no trainable parameter"),
    ],
)
def test_a_bad_loss_is_named(spoil, message):
    def spoilt(network, points):
        given = losses(network, points)
        return given | {"slope": spoil(given["slope"])}

    with pytest.raises((ValueError, FloatingPointError), match=message):
        fitted(model(losses=spoilt))


def test_a_name_that_the_first_batch_lacks_is_refused():
    with pytest.raises(ValueError, match="'fitt', which the first batch did not"):
        fitted(model(losses=lambda network, name: {name: network(POINTS).sum()}), whole_batches("fit", "fitt"))


def test_losses_without_names_are_refused():
    with pytest.raises(TypeError, match="dict of losses by name"):
        fitted(model(losses=lambda network, points: network(points).sum()))


def test_each_particle_gets_the_batch_as_the_loader_gave_it():
    def greedy(network, batch):
        return losses(network, batch.pop("points").mul_(2))

    assert_close(
        flat(fitted(model(losses=greedy), whole_batches({"points": POINTS / 2}))),
        flat(fitted(model(), whole_batches(POINTS))),
    )


class WithSpare(Field):
    def __init__(self):
        super().__init__()
        self.spare = nn.Linear(2, 2)


def test_a_parameter_that_no_loss_reaches_stays_and_is_named():
    made = model(WithSpare, optimizer=partial(torch.optim.AdamW, weight_decay=1))
    before = flat(made.network(0).spare)
    with pytest.warns(UserWarning, match="spare.weight, spare.bias"):
        fitted(made, max_epochs=2)
    assert_close(flat(made.network(0).spare), before, rtol=0, atol=0)


def test_a_parameter_outside_the_network_is_named():
    outside = nn.Parameter(torch.ones(2))
    with pytest.warns(UserWarning, match="outside its network"):
        fitted(model(losses=lambda network, points: {"fit": network(points * outside).square().mean()}), max_steps=1)


def test_equal_particles_are_parted():
    network = Field()
    made = fitted(model(lambda: copy.deepcopy(network)))
    assert made(POINTS).std(0).min() > 0


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing_changes_nothing(reentrant):
    def two(network, points, run=lambda layer, points: layer(points)):
        hidden = run(network.body, points.requires_grad_())
        return {"a": (hidden @ network.weight).square().mean(), "b": (hidden + network.bias * network.rate).mean()}

    checkpointed = partial(two, run=partial(checkpoint, use_reentrant=reentrant))
    assert_close(flat(fitted(model(losses=checkpointed))), flat(fitted(model(losses=two))))


class Complex(nn.Module):
    def __init__(self, as_pairs):
        super().__init__()
        values = torch.randn(2, 3, 2)
        self.weight = nn.Parameter(values if as_pairs else torch.view_as_complex(values))
        self.as_pairs = as_pairs

    def forward(self, points):
        return points.cfloat() @ (torch.view_as_complex(self.weight) if self.as_pairs else self.weight).conj()


def complex_losses(network, points):
    values = network(points)
    return {"size": (values.abs() - 1).square().mean(), "angle": (values.imag - points[:, :1]).square().mean()}


@pytest.mark.parametrize("estimator", [mw.Blob(), mw.SVGD(), OwnBlob()])
def test_complex_weights_move_as_pairs_of_real_ones(estimator):
    ours, pairs = (fitted(model(partial(Complex, flag), complex_losses, estimator=estimator)) for flag in (False, True))
    assert_close(torch.view_as_real(ours.network(1).weight), pairs.network(1).weight)
    ours.save("model.ckpt")
    assert_close(mw.load("model.ckpt", trust=True)(POINTS), ours(POINTS))


# Validation


def test_validation_logs_each_loss_over_its_rows_and_may_add_one():
    def with_error(network, points):
        return losses(network, points) | ({} if network.training else {"error": network(points).abs().mean().item()})

    made = model(losses=with_error)
    trainer = quiet_trainer(num_sanity_val_steps=2)
    trainer.fit(made, batches(), batches(5))
    (tested,) = trainer.test(made, batches(7), verbose=False)
    for name in ("fit", "slope"):
        expected = sum(losses(made.network(index), POINTS)[name].item() for index in range(3)) / 3
        assert tested[f"test/{name}/loss"] == pytest.approx(expected, rel=1e-5)
    assert made.loss_names == ["fit", "slope"]
    assert list(made.report["tasks"]) == ["fit", "slope", "error"]
    assert trainer.test_loop.inference_mode


def make_detector():
    backbone = nn.Sequential(nn.Conv2d(3, 4, 4, 4), nn.BatchNorm2d(4))
    backbone.out_channels = 4
    heads = {"box_head": nn.Flatten(), "box_predictor": FastRCNNPredictor(4 * 7 * 7, 2)}
    anchors = AnchorGenerator(((8,),), ((1.0,),))
    return FasterRCNN(backbone, min_size=32, max_size=32, rpn_anchor_generator=anchors, **heads)


def test_a_detector_trains_and_validates_without_touching_its_statistics():
    target = {"boxes": torch.tensor([[4.0, 4, 12, 12]]), "labels": torch.tensor([1])}
    data = whole_batches(([torch.rand(3, 32, 32), torch.rand(3, 30, 32)], [target, target]))
    made = fitted(model(make_detector, lambda network, batch: network(*batch), num_particles=2), data, data)
    assert len(made.loss_names) == 4
    assert list(made.report["tasks"]) == made.loss_names
    assert made.report["examples"] == 2
    assert made.network(0).backbone[1].num_batches_tracked == 1
    (detections,) = made.eval()([torch.rand(3, 32, 32)])
    assert len(detections["boxes"]) == 2
