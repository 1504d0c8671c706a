"""The Gram at the features and its normalisation, for every mix of heads."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.step.ensemble.bare import BareStep
from mtl_mwgrad.step.position import Position
from tests.helpers import flat, loader, quiet_trainer, tiny_data, tiny_model

KINDS = {
    "binary": (mw.Binary, lambda x: (x[:, 0] > 0).long()),
    "number": (lambda: mw.Regression(0, 1), lambda x: x[:, 1]),
    "classes": (lambda: mw.Classification(3), lambda x: x.argmax(1)),
    "many classes": (lambda: mw.Classification(9), lambda x: x.argmax(1)),
    "labels": (lambda: mw.MultiLabel(3), lambda x: (x > 0).long()),
    "custom head": (
        lambda: mw.Binary(head=lambda width: nn.Sequential(nn.Linear(width, 1), nn.Tanh())),
        lambda x: x[:, 2] > 0,
    ),
}


@given(st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=6), st.integers(1, 3))
def test_it_is_the_gram_of_each_tasks_gradient(kinds, particles):
    x = tiny_data(7)[0].double()
    targets = {str(index): KINDS[kind][1](x) for index, kind in enumerate(kinds)}
    tasks = {str(index): KINDS[kind][0]() for index, kind in enumerate(kinds)}
    model = tiny_model("mgda", tasks=tasks, num_particles=particles).double()
    outcome = BareStep(model.ensemble, model.flow, model.head_estimator, gram_space="features")((x, targets))

    features = model.ensemble.features(x)
    model.ensemble.features = lambda inputs: features
    outputs, scores = model.ensemble.outputs(x), []
    for name, task in model.tasks.items():
        loss = sum(task.loss(particle, targets[name]).mean() for particle in outputs[name])
        scores.append(torch.autograd.grad(loss, features, retain_graph=True)[0].flatten(1))
    scores = torch.stack(scores, 1)
    assert_close(outcome.comparison.field.particle_grams(), scores @ scores.mT)


class Scaled(mw.Classification):
    def __init__(self, num_classes, factor):
        super().__init__(num_classes)
        self.factor = factor

    def loss(self, outputs, targets):
        return self.factor * super().loss(outputs, targets)


@pytest.mark.parametrize("gram", ["parameters", "features"])
def test_normalised_trunks_do_not_care_how_a_loss_is_scaled(gram):
    def trunks(factor):
        tasks = {"a": Scaled(3, factor), "b": Scaled(2, 1 / factor)}  # their geometric mean stays
        model = tiny_model(tasks=tasks, gram_space=gram, normalize_gradients=True).double()
        model.ensemble.heads.requires_grad_(False)
        x, targets = tiny_data()
        quiet_trainer(precision=64).fit(model, loader(x.double(), targets))
        return flat(model.ensemble.trunks), model.weights

    assert_close(trunks(100), trunks(1))


def test_the_norms_are_smoothed_over_twenty_steps():
    model, (x, targets) = tiny_model(normalize_gradients=True), tiny_data(24)
    step, squares = BareStep(model.ensemble, model.flow, model.head_estimator, gram_space="features"), []
    for index, batch in enumerate(loader(x, targets)):
        squares.append(step(batch, Position(index)).comparison.field.gram.diagonal())
    norms = (0.95**2 * squares[0] + 0.95 * squares[1] + squares[2]).sqrt()
    assert_close(model.flow.scales, norms.prod().sqrt() / norms)
