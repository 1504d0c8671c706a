"""Particles that start equal move apart."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import METHODS, flat, loader, quiet_trainer, tiny_data, tiny_model, tiny_trunk


def copies_of(module):
    return lambda *_: copy.deepcopy(module)


def copied_tasks(head=None):
    return {"a": mw.Classification(3, head=copies_of(head or nn.Linear(4, 3)))}


def zeroed(layer):
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


NETWORKS = {
    "all copied": lambda: {"trunk": copies_of(tiny_trunk()), "tasks": copied_tasks()},
    "stacked trunks": lambda: {"trunk": copies_of(mw.MLP(3, feature_dim=4)), "tasks": copied_tasks()},
    "frozen trunks": lambda: {"trunk": copies_of(tiny_trunk().requires_grad_(False)), "tasks": copied_tasks()},
    "frozen heads": lambda: {
        "trunk": copies_of(tiny_trunk()),
        "tasks": copied_tasks(nn.Linear(4, 3).requires_grad_(False)),
    },
    "heads of zeros on a backbone": lambda: {
        "backbone": tiny_trunk,
        "trunk": nn.Identity,
        "tasks": copied_tasks(zeroed(nn.Linear(4, 3))),
    },
    "one task's heads on a backbone": lambda: {
        "backbone": tiny_trunk,
        "trunk": nn.Identity,
        "tasks": copied_tasks() | {"b": mw.Binary()},
    },
}


def closest_pair(model):
    with torch.no_grad():
        return torch.pdist(model.ensemble.outputs(tiny_data()[0])["a"].flatten(1)).min()


@pytest.mark.parametrize("networks", NETWORKS)
def test_the_default_method_drives_them_apart(networks):
    model = tiny_model(**NETWORKS[networks](), temperature=0.01, optimizer=partial(torch.optim.AdamW, lr=0.01))
    assert closest_pair(model) == 0
    quiet_trainer(max_epochs=3).fit(model, loader(*tiny_data()))
    assert closest_pair(model) > 0.1


@pytest.mark.parametrize("method", METHODS)
def test_they_part_under_every_method_and_their_mean_prediction_stays(method):
    model = tiny_model(method, **NETWORKS["all copied"](), optimizer=partial(torch.optim.SGD, lr=0))
    before = model.predict(tiny_data()[0])["a"].mean
    quiet_trainer().fit(model, loader(*tiny_data()))
    assert closest_pair(model) > 1e-3
    assert_close(model.predict(tiny_data()[0])["a"].mean, before, rtol=0, atol=1e-4)


def test_a_pretrained_trunk_under_fresh_heads_is_left_as_it_is():
    model = tiny_model(trunk=copies_of(tiny_trunk()), optimizer=partial(torch.optim.SGD, lr=0))
    before = flat(model)
    quiet_trainer().fit(model, loader(*tiny_data()))
    assert flat(model).equal(before)
