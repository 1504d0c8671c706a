"""The smallest model that the step can move: each particle is a point, and each objective an energy."""

import torch
from torch import nn

from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.step.gradients import Particles
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.model import Gradient, Losses
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.step import State, step


class Points:
    """Its batch is a function from the points (m, d) to their energies (m, K)."""

    def __init__(self, points, counts=None):
        self.modules = nn.ModuleList(nn.ParameterList([point.clone()]) for point in points)
        self.counts = counts

    def losses(self, batch, position):
        return Energies(Particles(self.modules), batch, self.counts)


class Energies(Losses):
    """It defines only what the step requires, and none of the shortcuts."""

    def __init__(self, particles, energies, counts):
        self.particles = particles
        self._energies = energies(torch.stack(particles.parameters))
        self.values = self._energies.detach().mean(0)
        self.names = [str(index) for index in range(len(self.values))]
        self.counts = torch.ones_like(self.values) if counts is None else counts

    def pull_back(self, weights, scales, entropy):
        total = (self._energies * weights * scales).sum()
        return Gradient(torch.autograd.grad(total, self.particles.parameters, retain_graph=True))


def with_gradients(gradients):
    """Linear energies that have these gradients (K, m, d)."""
    return lambda points: torch.einsum("kid,id->ik", gradients, points)


def one_step(estimator, weighting, points, energies, weights=None, counts=None, updates=True, **options):
    """The direction (m, d), the next weights, and what the weight rule saw."""
    flow = Flow(estimator, weighting, (energies(points).shape[1], *points.shape), **options).to(points)
    method = Method(flow, update_weights_every=2)
    balance = flow.balance if weights is None else flow.balance._replace(weights=weights)
    position = Position(step=0 if updates else 1)
    outcome, state = step(Points(points, counts), energies, State(balance), method, position)
    return torch.stack([direction for _, direction in outcome.directions]), state.balance.weights, outcome.comparison
