"""The step, without a Trainer, against the method written again in plain loops."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.step.ensemble.bare import BareStep
from mtl_mwgrad.step.position import Position
from tests.helpers import METHODS, tiny_backbone, tiny_data, tiny_trunk
from tests.step import reference

PARTICLES = 3


def custom_head(width):
    return nn.Sequential(nn.Linear(width, 2), nn.Tanh(), nn.Linear(2, 3))


class Stages(nn.Module):
    """Its tensors differ in shape. One is a mask, and one is the input."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(3, 4), nn.Linear(4, 6)

    def forward(self, x):
        fine = self.first(x).tanh()
        return {"stages": [fine, self.second(fine).view(-1, 2, 3)], "is_high": x > 0, "x": x, "depth": 2}


class Decoder(nn.Linear):
    def __init__(self, width):
        super().__init__(width + 3, 2)

    def forward(self, features):
        fine, coarse = features["stages"]
        mixed = coarse.sum(1) * features["is_high"] + features["x"] / features["depth"]
        return super().forward(torch.cat([fine, mixed], 1))


class ByTask(Stages):
    def forward(self, x):
        fine = self.first(x).tanh()
        return {"b": self.second(fine)[:, :4], "a": fine * 2}


#: The backbone, the trunk and the tasks. Between them they have looped, stacked and merged heads.
NETWORKS = {
    "looped": (None, tiny_trunk, [mw.Classification(3, head=custom_head), mw.Classification(2)]),
    "stacked": (None, partial(mw.MLP, 3, 4, 2), [mw.Classification(3)] * 2),
    "backbone": (tiny_backbone, tiny_trunk, [mw.Classification(3), mw.Binary()]),
    "frozen backbone": (lambda: tiny_backbone().requires_grad_(False), partial(mw.MLP, 3, 4, 1), [mw.Binary()] * 2),
    "shared matrices": (None, partial(mw.SharedMLP, 3, 4, 2, embedded=2), [mw.Binary()] * 2),
    "heads alone": (tiny_trunk, nn.Identity, [mw.Binary()] * 2),
    "structure": (None, Stages, [mw.Classification(2, head=Decoder)] * 2),
    "features by task": (None, ByTask, [mw.Binary()] * 2),
    "MMoE": (None, partial(mw.MMoE, 3, 4, 3), [mw.Binary()] * 2),
    "MMoE on a backbone": (
        tiny_backbone,
        partial(mw.MMoE, 3, 4, 2),
        [mw.Classification(3, head=custom_head), mw.Binary()],
    ),
    "PLE": (None, partial(mw.PLE, 3, 4, 2, 2, 3, 2, task_names=["a", "b"]), [mw.Classification(3)] * 2),
}


def apart(backbone, trunk, tasks):
    """The networks that an `Ensemble` makes from the same seed, as plain modules."""
    front = [] if backbone is None else [backbone()]
    trunks = [trunk() for _ in range(PARTICLES)]
    common = [parameter for module in front for parameter in module.parameters() if parameter.requires_grad]
    for layers in zip(*(particle.modules() for particle in trunks), strict=True):
        for name in getattr(layers[0], "common_parameters", ()):
            common.append(getattr(layers[0], name))
            for layer in layers:
                setattr(layer, name, common[-1])
    networks = [nn.Sequential(*front, particle).double() for particle in trunks]
    heads = [[Head(name, task, trunks[0]).double() for _ in trunks] for name, task in zip("ab", tasks, strict=True)]
    return networks, common, heads


class Head(nn.Sequential):
    def __init__(self, name, task, trunk):
        last = task.make_head(4)
        super().__init__(*([trunk.make_branch(None)] if isinstance(trunk, mw.PLE) else []), last)
        self.name = name

    def forward(self, features):
        return super().forward(features.get(self.name, features) if isinstance(features, dict) else features)


@pytest.mark.parametrize(
    ("space", "gram"), [("outputs", "parameters"), ("parameters", "parameters"), ("outputs", "features")]
)
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("method", [name for name in METHODS if name != "mwgrad_nn"])
def test_the_step_equals_plain_loops(method, network, space, gram):
    (backbone, trunk, tasks), (estimator, rule) = NETWORKS[network], METHODS[method]
    torch.manual_seed(1)
    ensemble = Ensemble(trunk, dict(zip("ab", tasks, strict=True)), PARTICLES, 4, backbone).double()
    torch.manual_seed(1)
    networks, common, heads = apart(backbone, trunk, tasks)
    flow = Flow(estimator(), rule(), (2, PARTICLES, 1), temperature=0.3).double()
    step = BareStep(ensemble, flow, mw.Independent() if estimator is mw.Independent else mw.SVGD(), space, gram, 2)

    gram = "parameters" if trunk is ByTask else gram  # at separate tensors, the Gram would say nothing
    (x, targets), weights = tiny_data(24), [[0.5, 0.5]] * PARTICLES
    x, targets["a"] = x.double(), targets["a"] % tasks[0].num_classes
    for index, rows in enumerate(torch.arange(24).split(8)):
        labels = {name: column[rows] for name, column in targets.items()}
        for parameter, direction in step((x[rows], labels), Position(index, is_reported=index == 0)).directions:
            parameter.data -= 0.1 * direction
        weights = reference.step(
            *(networks, common, heads, weights, x[rows], list(labels.values())),
            **{"estimator": estimator.__name__, "rule": rule.__name__, "space": space, "gram": gram},
            **{"updates": index % 2 == 0, "tau": 0.3, "alpha": 0.1, "beta": 0.05},
        )

    features = [network(x) for network in networks]
    outputs = [torch.stack([head(rows) for head, rows in zip(each, features, strict=True)]) for each in heads]
    stacked = [torch.stack(each) for each in zip(*map(reference.leaves, features), strict=True)]
    assert_close(reference.leaves(ensemble.features(x)), stacked, rtol=0, atol=1e-10)
    assert_close(list(ensemble.outputs(x).values()), outputs, rtol=0, atol=1e-10)
    assert_close(flow.weights.expand(PARTICLES, 2), torch.tensor(weights, dtype=torch.float64), rtol=0, atol=1e-10)
