"""What one particle or one loss does to its arguments reaches no other."""

import threading
from collections.abc import MutableMapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.copies import private_copy
from mtl_mwgrad.models import calling
from tests.helpers import flat, quiet_trainer, tiny_data, tiny_model, whole_batches


@dataclass(slots=True)
class Graph:
    x: torch.Tensor


class Items(list):
    x = property(lambda self: self[0], lambda self, value: self.__setitem__(0, value))


class Store(MutableMapping):
    """Its shallow copy shares its contents."""

    def __init__(self, x):
        self.contents = {"x": x}

    x = property(lambda self: self["x"], lambda self, value: self.__setitem__("x", value))

    def __getitem__(self, key):
        return self.contents[key]

    def __setitem__(self, key, value):
        self.contents[key] = value

    def __delitem__(self, key):
        del self.contents[key]

    def __iter__(self):
        return iter(self.contents)

    def __len__(self):
        return len(self.contents)


class Wrapping(nn.Linear):
    def __init__(self, wrap):
        super().__init__(3, 3)
        self.wrap = wrap

    def forward(self, x):
        return self.wrap(super().forward(x))


class Doubling(nn.Linear):
    def __init__(self, how):
        super().__init__(3, 4)
        self.how = how

    def forward(self, graph):
        if self.how == "attribute":
            graph.x = 2 * graph.x
        elif self.how == "tensor":
            graph.x.mul_(2)
        return super().forward(2 * graph.x if self.how == "neither" else graph.x)


def trained(**arguments):
    model, batches = tiny_model(**arguments), whole_batches(tiny_data())
    quiet_trainer(max_epochs=2).fit(model, batches, batches)
    return flat(model), model.report["tasks"]


@pytest.mark.parametrize("how", ["attribute", "tensor"])
@pytest.mark.parametrize("wrap", [Graph, lambda x: SimpleNamespace(x=x), lambda x: Items([x]), Store])
def test_trunks_that_write_to_an_object_train_like_those_that_do_not(wrap, how):
    backbone = partial(Wrapping, wrap)
    expected = trained(backbone=backbone, trunk=partial(Doubling, "neither"))
    assert_close(trained(backbone=backbone, trunk=partial(Doubling, how)), expected)


def test_a_subclass_gets_a_copy_only_if_it_overrides_forward():
    class Inheriting(mw.MLP):
        pass

    class Overriding(mw.MLP):
        def forward(self, inputs):
            return super().forward(inputs.mul_(2))

    x = torch.ones(2, 3)
    received = []
    for kind in (mw.MLP, Inheriting, Overriding):
        network = kind(3, 4)
        network.register_forward_pre_hook(lambda _, arguments: received.append(arguments[0]))
        calling.run(network, x)
    assert [tensor is x for tensor in received] == [True, True, False]
    assert (x == 1).all()


def test_arrays_and_sets_are_copied_too():
    batch = {"array": np.zeros(2), "seen": [set()]}
    copy = private_copy(batch)
    copy["array"] += 1
    copy["seen"][0].add(1)
    assert not batch["array"].any()
    assert batch["seen"] == [set()]


def test_what_cannot_be_copied_is_refused():
    with pytest.raises(TypeError, match=r"a SimpleNamespace in it cannot be copied.*Leave it out"):
        private_copy((torch.zeros(1), SimpleNamespace(lock=threading.Lock())))


def test_losses_that_write_to_their_arguments_train_like_those_that_do_not():
    def writing(outputs, batch):
        x, targets = batch
        return (outputs.pop("a").mul_(2) - x.add_(1)).square().mean() + targets.pop("b").zero_().sum()

    def reading(outputs, batch):
        return (outputs["a"] * 2 - (batch[0] + 1)).square().mean()

    assert_close(trained(losses={"one": writing, "two": writing}), trained(losses={"one": reading, "two": reading}))


def test_a_task_that_writes_to_its_arguments_trains_like_one_that_does_not():
    class Reading(mw.Task):
        def make_head(self, feature_dim):
            return nn.Linear(feature_dim, 1)

        def loss(self, outputs, targets):
            return (outputs[:, 0] * 2 - (targets + 1)).square()

    class Writing(Reading):
        def observe(self, targets, reduce):
            targets.zero_()

        def loss(self, outputs, targets):
            return (outputs.mul_(2)[:, 0] - targets.add_(1)).square()

    assert_close(trained(tasks={"a": Writing(), "b": Writing()}), trained(tasks={"a": Reading(), "b": Reading()}))


def test_features_inside_an_object_are_refused():
    trunk = partial(Wrapping, lambda x: {"a": x, "b": x, "graph": Graph(2 * x)})
    with pytest.raises(ValueError, match="returns a tensor inside an object"):
        trained(trunk=trunk, feature_dim=3)
