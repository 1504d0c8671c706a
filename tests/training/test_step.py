from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.step.ensemble.bare import BareStep
from mtl_mwgrad.step.gradients import Particles
from mtl_mwgrad.step.position import Position
from tests.helpers import METHODS, flat, loader, quiet_trainer, tiny_backbone, tiny_data, tiny_model, tiny_trunk


@pytest.mark.parametrize("gram", ["parameters", "features"])
@pytest.mark.parametrize("method", METHODS)
def test_the_trainer_descends_along_the_steps_directions(method, gram):
    model = tiny_model(method, gram_space=gram, backbone=tiny_backbone, update_weights_every=3).double()
    bare = deepcopy(model)
    x, targets = tiny_data()
    batches = loader(x.double(), targets)
    quiet_trainer(precision=64).fit(model, batches)

    step = BareStep(bare.ensemble, bare.flow, bare.head_estimator, "outputs", gram, 3)
    for index, batch in enumerate(batches):
        for parameter, direction in step(batch, Position(index)).directions:
            parameter.data -= 0.1 * direction
    # A fit keeps these records, and a bare step does not.
    bare.ensemble.is_fitted, bare.ensemble.untrained = True, frozenset()
    assert_close(model.state_dict(), bare.state_dict(), rtol=0, atol=1e-10)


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
        for parameter, piece in trunks.directions(entropy):
            parameter.data -= 0.1 * 0.3 * piece
    assert_close(flat(model), flat(plain), rtol=0, atol=1e-9)


def test_the_defaults_use_the_method():
    def fitted(**arguments):
        torch.manual_seed(0)
        model = mw.MWGraDModule(tiny_trunk, {"a": mw.Classification(3), "b": mw.Binary()}, 4, **arguments)
        quiet_trainer().fit(model, loader(*tiny_data()))
        return model

    model = fitted()
    assert (model.flow.scales - 1).abs().min() > 0.01
    assert (fitted(update_weights_every=1).weights - 0.5).abs().min() > 1e-4
    assert not torch.allclose(flat(model.ensemble.trunks), flat(fitted(temperature=0).ensemble.trunks))


def test_only_weight_updates_take_a_backward_pass_per_task():
    model, passes = tiny_model(update_weights_every=4), []

    def count(module, inputs, features):
        passes.append([])
        features.register_hook(lambda gradient: passes[-1].append(1))

    model.ensemble.trunks[0].register_forward_hook(count)
    quiet_trainer().fit(model, loader(*tiny_data(40)))
    assert [len(step) for step in passes] == [3, 1, 1, 1, 2]  # a step that is logged keeps the entropy term apart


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
