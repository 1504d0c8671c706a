"""The time of a training step, against a plain ensemble and TorchJD. Needs the `benchmarks` extra.

Ours runs inside Lightning's loop; the others are bare loops. All use a fused AdamW, batches that are already in
memory and, unless marked "textbook", our networks. A round is 16 steps, so it holds one update of the weights.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial

import torch
from timing import interleaved, machine, quiet, ratio, seconds_per_step
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import mtl_mwgrad as mw
from mtl_mwgrad.training.hardware import fastest_precision

STEPS = 16
BATCH = 256
Trunk = Callable[[], nn.Module]
PLAIN = [("default", "plain ensemble"), ("default, float32", "plain ensemble, float32")]
DEFAULTS = ("default", "default, float32")
#: The ratios that each suite reports.
SUITES = {
    "plain": PLAIN,
    "peers": PLAIN + [("TorchJD MGDA, float32", name) for name in (*DEFAULTS, "weights at every step, float32")],
    "textbook": [("TorchJD MGDA, textbook LeNet", name) for name in DEFAULTS],
    "scaling": [(name, "default") for name in ("20 tasks", "2 particles", "10 particles", "20 particles")],
    "compile": [("compiled", "default")],
}


def batch(tasks: int) -> tuple[Tensor, dict[str, Tensor]]:
    return torch.rand(BATCH, 1, 36, 36), {str(task): torch.randint(10, (BATCH,)) for task in range(tasks)}


def ours(trunk: Trunk, precision: str, tasks: int = 2, particles: int = 5, every: int = 16) -> float:
    data = batch(tasks)
    named = {name: mw.Classification(10) for name in data[1]}
    model = mw.MWGraDModule(trunk, named, num_particles=particles, update_weights_every=every)
    return seconds_per_step(model, data, STEPS, precision)


def textbook_lenet() -> nn.Module:
    """The same function as our LeNet, as it is usually written: channels first, and the ReLU before the pooling."""
    first = [nn.Conv2d(1, 10, 9), nn.ReLU(), nn.MaxPool2d(2)]
    second = [nn.Conv2d(10, 20, 5), nn.ReLU(), nn.MaxPool2d(2)]
    module = nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(500, 50), nn.ReLU())
    module.feature_dim = 50
    return module


def compiled(trunk: Trunk) -> nn.Module:
    module = trunk()
    module.compile()
    return module


def peer(trunk: Trunk, precision: str, mgda: bool = False) -> float:
    from torchjd.aggregation import MGDA
    from torchjd.autojac import jac_to_grad, mtl_backward

    images, targets = batch(2)
    trunks = nn.ModuleList(trunk() for _ in range(5))
    heads = nn.ModuleList(nn.ModuleList(nn.Linear(own.feature_dim, 10) for _ in targets) for own in trunks)
    optimizer = torch.optim.AdamW([*trunks.parameters(), *heads.parameters()], fused=True)
    ends = []
    for _ in range(STEPS + 1):
        optimizer.zero_grad()
        for own, own_heads in zip(trunks, heads, strict=True):
            with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bf16-mixed"):
                features = own(images)
                losses = [cross_entropy(head(features), y) for head, y in zip(own_heads, targets.values(), strict=True)]
            if mgda:
                mtl_backward(losses, features=features)
                jac_to_grad(list(own.parameters()), MGDA())
            else:
                sum(losses).backward()
        optimizer.step()
        ends.append(time.perf_counter())
    return (ends[-1] - ends[0]) / STEPS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trunk", choices=["LeNet", "ConvNet", "CompactNet"], default="LeNet")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--suite", choices=list(SUITES), default="peers")
    options = parser.parse_args()
    quiet()
    trunk, fast = getattr(mw, options.trunk), fastest_precision("cpu")
    candidates = {
        "default": partial(ours, trunk, fast),
        "plain ensemble": partial(peer, trunk, fast),
        "default, float32": partial(ours, trunk, "32-true"),
        "plain ensemble, float32": partial(peer, trunk, "32-true"),
        "weights at every step, float32": partial(ours, trunk, "32-true", every=1),
        "TorchJD MGDA, float32": partial(peer, trunk, "32-true", mgda=True),
        "TorchJD MGDA, textbook LeNet": partial(peer, textbook_lenet, "32-true", mgda=True),
        "compiled": partial(ours, partial(compiled, trunk), fast),
        "20 tasks": partial(ours, trunk, fast, tasks=20),
        **{f"{count} particles": partial(ours, trunk, fast, particles=count) for count in (2, 10, 20)},
    }
    pairs = SUITES[options.suite]
    if fast == "32-true":  # then it is the default itself
        pairs = [pair for pair in pairs if "default, float32" not in pair]
    times = interleaved({name: candidates[name] for pair in pairs for name in pair}, options.rounds)

    print(f"{options.trunk}, batch {BATCH}, default precision {fast}; {machine()}")
    for name, own in times.items():
        print(f"{name:32} {1e3 * statistics.median(own):6.0f} ms  ({1e3 * min(own):.0f} to {1e3 * max(own):.0f})")
    for first, second in pairs:
        print(f"{first} / {second}: {ratio(times[first], times[second]):.2f}")


if __name__ == "__main__":
    main()
