"""What tasks and particles cost: stacked MLPs against a bare stacked ensemble, and a ResNet-18 against one.

Ours runs inside Lightning with `gram_space="features"`; the others are bare loops on the summed loss.
"""

import argparse
import statistics
from functools import partial

import torch
from timing import interleaved, machine, quiet, ratio, seconds_per_bare_step, seconds_per_step
from torch import Tensor, nn
from torch.nn import functional as F
from torchvision.models import resnet18

import mtl_mwgrad as mw

BATCH, INPUTS, WIDTH = 256, 64, 128
SIZES = [(2, 5), (12, 5), (100, 5), (617, 5), (12, 32)]  # tasks, particles


def stacked(tasks: int, particles: int, steps: int) -> float:
    batch = torch.randn(BATCH, INPUTS), {str(task): torch.randint(2, (BATCH,)) for task in range(tasks)}
    named = {name: mw.Binary() for name in batch[1]}
    settings = {"num_particles": particles, "gram_space": "features"}
    return seconds_per_step(mw.MWGraDModule(partial(mw.MLP, INPUTS, WIDTH), named, **settings), batch, steps)


def bare_stacked(tasks: int, particles: int, steps: int) -> float:
    inputs, targets = torch.randn(BATCH, INPUTS), torch.randint(2, (BATCH, tasks)).float()
    shapes = [(INPUTS, WIDTH), (WIDTH, WIDTH), (WIDTH, WIDTH), (WIDTH, tasks)]
    weights = [nn.Parameter(torch.randn(particles, *shape) / shape[0] ** 0.5) for shape in shapes]
    biases = [nn.Parameter(torch.zeros(particles, 1, shape[1])) for shape in shapes]

    def loss() -> Tensor:
        x = inputs.expand(particles, -1, -1)
        for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            x = torch.baddbmm(bias, F.silu(x) if depth else x, weight)
        return F.binary_cross_entropy_with_logits(x, targets.expand_as(x))

    return seconds_per_bare_step(weights + biases, loss, steps)


def make_resnet(frozen: bool) -> nn.Module:
    network = resnet18()
    network.fc = nn.Identity()
    return network.requires_grad_(not frozen).train(not frozen)


def image_batch() -> tuple[Tensor, dict[str, Tensor]]:
    return torch.rand(32, 3, 64, 64), {name: torch.randint(10, (32,)) for name in "ab"}


def shared_resnet(frozen: bool, steps: int) -> float:
    tasks = {name: mw.Classification(10) for name in "ab"}
    model = mw.MWGraDModule(nn.Identity, tasks, 512, backbone=partial(make_resnet, frozen), gram_space="features")
    return seconds_per_step(model, image_batch(), steps)


def bare_resnet(frozen: bool, steps: int) -> float:
    network, heads = make_resnet(frozen), nn.ModuleList(nn.Linear(512, 10) for _ in "ab")
    images, targets = image_batch()

    def loss() -> Tensor:
        features = network(images)
        return sum(F.cross_entropy(head(features), own) for head, own in zip(heads, targets.values(), strict=True))

    return seconds_per_bare_step([*network.parameters(), *heads.parameters()], loss, steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=["mlp", "resnet"], default="mlp")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    quiet()
    if options.suite == "mlp":  # 80 steps hold five updates of the weights and eight logs
        pairs = {
            f"{tasks} tasks, {particles} particles": [
                partial(run, tasks, particles, 80) for run in (stacked, bare_stacked)
            ]
            for tasks, particles in SIZES
        }
    else:
        pairs = {
            name: [partial(run, name == "frozen", 16) for run in (shared_resnet, bare_resnet)]
            for name in ("trained", "frozen")
        }
    print(machine())
    for name, runs in pairs.items():
        ours, bare = interleaved(dict(zip(("ours", "bare"), runs, strict=True)), options.rounds).values()
        times = (f"{1e3 * statistics.median(own):6.1f} ms" for own in (ours, bare))
        print(f"{name:24} {' against '.join(times)}: {ratio(ours, bare):.2f}", flush=True)


if __name__ == "__main__":
    main()
