from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.training.gradients import Particles
from tests.helpers import METHODS, flat, loader, quiet_trainer, tiny_data, tiny_model, tiny_trunk
from tests.training import reference


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("space", ["outputs", "parameters"])
@pytest.mark.parametrize("method", [name for name in METHODS if name != "mwgrad_nn"])
def test_the_update_equals_plain_loops(method, space, every):
    model = tiny_model(method, kernel_space=space, update_weights_every=every, num_particles=4).double()
    expected = deepcopy(model.ensemble)
    x, targets = tiny_data()
    batches = loader(x.double(), targets)
    quiet_trainer(precision=64).fit(model, batches)

    weights = [[0.5, 0.5]] * 4
    estimator, rule = (part.__name__ for part in METHODS[method])
    for step, (inputs, labels) in enumerate(batches):
        weights = reference.step(
            *(expected.trunks, expected.heads, weights, inputs, list(labels.values())),
            **{"estimator": estimator, "rule": rule, "space": space, "updates": step % every == 0},
            **{"tau": 0.3, "alpha": 0.1, "beta": 0.05},
        )
    assert_close(flat(model.ensemble.trunks), flat(expected.trunks), rtol=0, atol=1e-10)
    assert_close(flat(model.ensemble.heads), flat(expected.heads), rtol=0, atol=1e-10)
    assert_close(model.weights.expand(4, 2), torch.tensor(weights, dtype=torch.float64), rtol=0, atol=1e-10)


@pytest.mark.parametrize("every", [1, 2])
def test_the_critics_term_is_added_to_the_weighted_scores(every):
    """With w fixed, MWGraD-NN and the plain ensemble differ by exactly α τ r at each step."""
    shared = {"weighting": mw.ProjectedGradient(1e-12), "head_estimator": mw.Independent()}
    model = tiny_model("mwgrad_nn", update_weights_every=every, **shared).double()
    critic, plain = deepcopy(model.flow.estimator), tiny_model("ensemble").double()
    x, targets = tiny_data(16)
    quiet_trainer(precision=64).fit(model, loader(x.double(), targets))

    for batch in loader(x.double(), targets):
        trunks = Particles(plain.ensemble.trunks)
        entropy = critic(trunks.positions()).entropy
        quiet_trainer(precision=64).fit(plain, loader(*batch))
        for parameter, piece in zip(trunks.parameters, trunks.unflatten(entropy), strict=True):
            parameter.data -= 0.1 * 0.3 * piece
    assert_close(flat(model), flat(plain), rtol=0, atol=1e-9)


def test_the_defaults_use_the_method():
    def fitted(**arguments):
        torch.manual_seed(0)
        model = mw.MWGraDModule(tiny_trunk, {"a": mw.Classification(3), "b": mw.Binary()}, 4, **arguments)
        quiet_trainer().fit(model, loader(*tiny_data()))
        return model

    model = fitted()
    assert (model.weights - 0.5).abs().min() > 1e-4
    assert not torch.allclose(flat(model.ensemble.trunks), flat(fitted(temperature=0).ensemble.trunks))


def test_only_weight_updates_take_a_backward_pass_per_task():
    model, passes = tiny_model(update_weights_every=4), []

    def count(module, inputs, features):
        passes.append([])
        features.register_hook(lambda gradient: passes[-1].append(1))

    model.ensemble.trunks[0].register_forward_hook(count)
    quiet_trainer().fit(model, loader(*tiny_data(40)))
    assert [len(own) for own in passes] == [3, 1, 1, 1, 2]  # a step that is logged keeps the scores apart


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("particles", "tasks"), [(1, 1), (2, 5)])
def test_any_number_of_particles_and_tasks_learns(method, particles, tasks):
    x, targets = tiny_data(64)
    names = [str(index) for index in range(tasks)]
    model = tiny_model(
        method,
        num_particles=particles,
        tasks=dict.fromkeys(names, mw.Classification(3)),
        temperature=0.01,
        optimizer=lambda parameters: torch.optim.Adam(parameters, lr=0.1),
    )
    quiet_trainer(max_epochs=6).fit(model, loader(x, dict.fromkeys(names, targets["a"]), 16))
    assert (model(x)["0"].argmax(1) == targets["a"]).float().mean() > 0.8
