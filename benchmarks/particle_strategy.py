"""Four ResNet-18s on two CPU ranks, with 32 images of 64 × 64 a step, under the strategies `ddp` and `particles`.

It needs Linux, whose counters tell the memory and the bytes that cross the loopback interface. A round is 16 steps, so
it holds one update of the weights.
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from timing import machine, quiet
from torch import nn
from torch.utils.data import DataLoader
from torchvision.models import resnet18

import mtl_mwgrad as mw

STEPS = 16
RANKS = 2
STRATEGIES = ("ddp", "particles")


def make_trunk() -> nn.Module:
    network = resnet18()
    network.fc = nn.Identity()
    return network


def peak_mebibytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def sent_bytes() -> int:
    (line,) = (line for line in Path("/proc/net/dev").read_text().splitlines() if line.strip().startswith("lo:"))
    return int(line.split()[1])


def measure(strategy: str) -> None:
    """Runs on each rank. The first step is left out of the time and the bytes."""
    quiet()
    torch.manual_seed(0)
    rows = [(torch.rand(3, 64, 64), {"a": row % 10, "b": row % 7}) for row in range(32 * (STEPS + 1))]
    tasks = {name: mw.Classification(10) for name in "ab"}
    marks: list[tuple[float, int]] = []
    peaks: list[float] = []

    def mark(*_: object) -> None:
        marks.append((time.perf_counter(), sent_bytes()))
        peaks.append(peak_mebibytes())

    trainer = Trainer(
        accelerator="cpu",
        devices=RANKS,
        strategy=strategy,
        max_epochs=1,
        callbacks=[LambdaCallback(on_train_batch_end=mark)],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    before = peak_mebibytes()
    trainer.fit(mw.MWGraDModule(make_trunk, tasks, 512, num_particles=4), DataLoader(rows, 32 // RANKS))
    if trainer.is_global_zero:
        seconds, sent = ((last - first) / STEPS for first, last in zip(marks[0], marks[-1], strict=True))
        print(json.dumps({"step, ms": 1e3 * seconds, "added MiB": peaks[-1] - before, "MB a step": sent / 1e6}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--measure", choices=STRATEGIES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.measure)
        return
    runs: dict[str, list[dict[str, float]]] = {strategy: [] for strategy in STRATEGIES}
    for _ in range(options.rounds):
        for strategy in STRATEGIES:
            done = subprocess.run([sys.executable, __file__, "--measure", strategy], stdout=subprocess.PIPE, check=True)
            runs[strategy].append(json.loads(done.stdout.splitlines()[-1]))
    print(f"{machine()}\n| | ddp | particles | ratio |\n|---|---|---|---|")
    for key in runs["ddp"][0]:
        ddp, particles = (statistics.median(run[key] for run in runs[strategy]) for strategy in STRATEGIES)
        print(f"| {key} | {ddp:,.1f} | {particles:,.1f} | {particles / ddp:.3f} |")


if __name__ == "__main__":
    main()
