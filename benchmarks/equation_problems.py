"""Three differential equations with known solutions, as losses of a physics-informed network.

Helmholtz and Klein–Gordon are those of Wang, Teng and Perdikaris (2021), and Burgers that of Raissi, Perdikaris and
Karniadakis (2019). A point is (x, y) or (x, t). Each equation maps the unit square to its domain.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import IterableDataset

EDGE_POINTS = 128
WIDTH = 48
Batch = dict[str, Tensor]


def make_network() -> nn.Module:
    layers = [nn.Linear(2, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(WIDTH, 1), nn.Flatten(0))


def derivatives(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    """By each of the two coordinates."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].unbind(1)


class Equation(IterableDataset):
    """An endless stream of batches, whose points are drawn anew."""

    low = (0.0, 0.0)
    high = (1.0, 1.0)
    inner_points = 256

    def solution(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        raise NotImplementedError

    def __iter__(self) -> Iterator[Batch]:
        while True:
            yield {
                "inner": self._in_domain(torch.rand(self.inner_points, 2)),
                "sides": self._on_edges(axis=0, ends=2),
                "start": self._on_edges(axis=1, ends=1),
                "ends": self._on_edges(axis=1, ends=2),
            }

    def grid(self, side: int = 101) -> Tensor:
        steps = torch.linspace(0, 1, side)
        return self._in_domain(torch.cartesian_prod(steps, steps))

    def error_at(self, network: nn.Module, points: Tensor) -> Tensor:
        return (network(points) - self.solution(points)).square().mean()

    def _on_edges(self, axis: int, ends: int) -> Tensor:
        points = torch.rand(EDGE_POINTS // 2, 2)
        points[:, axis] = torch.randint(ends, (len(points),))
        return self._in_domain(points)

    def _in_domain(self, unit: Tensor) -> Tensor:
        low = torch.tensor(self.low)
        return low + unit * (torch.tensor(self.high) - low)


class Helmholtz(Equation):
    """Δu + u = q, with u = sin πx · sin 4πy."""

    low = (-1.0, -1.0)

    def solution(self, points: Tensor) -> Tensor:
        x, y = points.unbind(1)
        return torch.sin(math.pi * x) * torch.sin(4 * math.pi * y)

    def losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        points = batch["inner"].requires_grad_()
        u = network(points)
        u_x, u_y = derivatives(u, points)
        source = (1 - 17 * math.pi**2) * self.solution(points.detach())
        residual = derivatives(u_x, points)[0] + derivatives(u_y, points)[1] + u - source
        boundary = torch.cat([batch["sides"], batch["ends"]])
        return {"equation": residual.square().mean(), "boundary": self.error_at(network, boundary)}


class KleinGordon(Equation):
    """u_tt - u_xx + u³ = f, with u = x cos 5πt + (xt)³."""

    def solution(self, points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        return x * torch.cos(5 * math.pi * t) + (x * t) ** 3

    def losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        points = batch["inner"].requires_grad_()
        u = network(points)
        u_x, u_t = derivatives(u, points)
        x, t = points.detach().unbind(1)
        source = -25 * math.pi**2 * x * torch.cos(5 * math.pi * t) + 6 * x**3 * t - 6 * x * t**3
        source = source + self.solution(points.detach()) ** 3
        residual = derivatives(u_t, points)[1] - derivatives(u_x, points)[0] + u**3 - source

        start = batch["start"].requires_grad_()
        at_start = network(start)
        initial = (at_start - start.detach()[:, 0]).square().mean() + derivatives(at_start, start)[1].square().mean()
        boundary = self.error_at(network, batch["sides"])
        return {"equation": residual.square().mean(), "boundary": boundary, "initial": initial}


class Burgers(Equation):
    """u_t + u u_x = ν u_xx, from u = -sin πx."""

    low = (-1.0, 0.0)
    inner_points = 512  # few of them fall on its narrow shock
    viscosity = 0.01 / math.pi

    def solution(self, points: Tensor) -> Tensor:
        """By Cole and Hopf's transform, with Gauss–Hermite quadrature."""
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(150))
        x, t = points.double().split(1, 1)
        angles = math.pi * (x - 2 * (self.viscosity * t).sqrt() * nodes)
        shares = torch.softmax(weights.log() - angles.cos() / (2 * math.pi * self.viscosity), 1)
        return -(shares * angles.sin()).sum(1).float()

    def losses(self, network: nn.Module, batch: Batch) -> dict[str, Tensor]:
        points = batch["inner"].requires_grad_()
        u = network(points)
        u_x, u_t = derivatives(u, points)
        residual = u_t + u * u_x - self.viscosity * derivatives(u_x, points)[0]
        start = batch["start"]
        return {
            "equation": residual.square().mean(),
            "boundary": network(batch["sides"]).square().mean(),
            "initial": (network(start) + torch.sin(math.pi * start[:, 0])).square().mean(),
        }


EQUATIONS = {"helmholtz": Helmholtz(), "klein_gordon": KleinGordon(), "burgers": Burgers()}
