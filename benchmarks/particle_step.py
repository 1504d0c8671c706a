"""A step of `ParticleModule`, against a hand-written loop and TorchJD's UPGrad. Needs the `torchjd` extra.

All train the same four networks on three losses, with a fused AdamW. Ours runs inside Lightning's loop.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from equation_problems import EQUATIONS, make_network
from lightning.pytorch import LightningModule
from timing import interleaved, machine, quiet, ratio, step_times
from torch import Tensor, nn
from torch.nn import functional as F
from torchjd.aggregation import UPGrad
from torchjd.autojac import backward, jac_to_grad
from torchvision.models import resnet18

import mtl_mwgrad as mw

PARTICLES = 4


class Problem(NamedTuple):
    make_network: Callable[[], nn.Module]
    losses: Callable[[nn.Module, Any], dict[str, Tensor]]
    batch: Any
    steps: int


def three_heads(network: nn.Module, batch: tuple[Tensor, Tensor]) -> dict[str, Tensor]:
    inputs, labels = batch
    outputs = network(inputs).chunk(3, 1)
    return {name: F.cross_entropy(own, labels) for name, own in zip("abc", outputs, strict=True)}


def mlp(width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(64, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 30))


def problems() -> dict[str, Problem]:
    equation = EQUATIONS["klein_gordon"]
    rows = torch.randn(256, 64), torch.randint(10, (256,))
    images = torch.rand(32, 3, 64, 64), torch.randint(10, (32,))
    return {
        "Klein–Gordon": Problem(make_network, equation.losses, next(iter(equation)), 64),
        "MLP of 128": Problem(partial(mlp, 128), three_heads, rows, 64),
        "MLP of 1,024": Problem(partial(mlp, 1024), three_heads, rows, 16),
        "ResNet-18": Problem(partial(resnet18, num_classes=30), three_heads, images, 8),
    }


def ours(problem: Problem, with_updates: bool) -> float:
    model = mw.ParticleModule(problem.make_network, problem.losses, PARTICLES, optimizer=torch.optim.AdamW)
    times = step_times(model, problem.batch, problem.steps)
    every = model.update_weights_every
    return statistics.mean(own for step, own in enumerate(times, start=1) if with_updates or step % every)


class LoopInLightning(LightningModule):
    """Shows what Lightning itself costs."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem
        self.networks = nn.ModuleList(problem.make_network() for _ in range(PARTICLES))

    def training_step(self, batch: Any) -> Tensor:
        return sum(sum(self.problem.losses(network, batch).values()) for network in self.networks)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), fused=True)


def in_lightning(problem: Problem) -> float:
    return statistics.mean(step_times(LoopInLightning(problem), problem.batch, problem.steps))


def loop(problem: Problem, upgrad: bool) -> float:
    networks = nn.ModuleList(problem.make_network() for _ in range(PARTICLES))
    optimizer = torch.optim.AdamW(networks.parameters(), fused=True)
    aggregator = UPGrad()
    ends = []
    for _ in range(problem.steps + 1):
        optimizer.zero_grad()
        for network in networks:
            losses = list(problem.losses(network, problem.batch).values())
            if upgrad:
                backward(losses, inputs=list(network.parameters()))
                jac_to_grad(list(network.parameters()), aggregator)
            else:
                sum(losses).backward()
        optimizer.step()
        ends.append(time.perf_counter())
    return (ends[-1] - ends[0]) / problem.steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default="", help="the start of a problem's name")
    options = parser.parse_args()
    quiet()
    print(machine())
    print("| networks | ordinary step, ms | over a bare loop | over that loop in Lightning | mean step over UPGrad |")
    print("|---|---|---|---|---|")
    for name, problem in problems().items():
        if not name.startswith(options.only):
            continue
        candidates = {
            "loop": partial(loop, problem, upgrad=False),
            "lightning": partial(in_lightning, problem),
            "ordinary": partial(ours, problem, with_updates=False),
            "upgrad": partial(loop, problem, upgrad=True),
            "mean": partial(ours, problem, with_updates=True),
        }
        times = interleaved(candidates, options.rounds)
        pairs = [("ordinary", "loop"), ("ordinary", "lightning"), ("mean", "upgrad")]
        cells = [name, f"{1e3 * statistics.median(times['ordinary']):.1f}"]
        cells += [f"{ratio(times[own], times[rival]):.2f}" for own, rival in pairs]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
