"""The default step on a GPU for 1, 5 and 20 particles, stacked and in a loop, beside plain networks.

It takes the model of multi_fashion.yaml and a batch of the bundled sample, and prints a table in Markdown. Without a
GPU it counts the operations of an ordinary step on the accelerator's path instead. Views launch nothing, and do not
count.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.utilities import move_data_to_device
from timing import interleaved, quiet
from torch import nn
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import mtl_mwgrad as mw
from mtl_mwgrad.training.hardware import fastest_precision

PARTICLES = (1, 5, 20)
#: The first steps choose kernels and check the parameters.
WARM_UP = 17
#: They hold four updates of the weights.
TIMED_STEPS = 64
MUON = partial(mw.Muon, lr=0.02, weight_decay=0.05)


class LoopedConvNet(mw.ConvNet):
    """A subclass is not stacked."""


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        is_free = operator.is_view or any(word in operator.name() for word in ("empty", "_unsafe_view", "profiler"))
        self.count += not is_free
        return operator(*arguments, **(keywords or {}))


class Meter:
    """Reads the clock, or the count of operations, at the end of each step."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.is_counting = device.type == "cpu"
        # The step after the ninth has no checks, no log and no update.
        self.first, self.last = (10, 11) if self.is_counting else (WARM_UP, WARM_UP + TIMED_STEPS)
        self.precision = "bf16-mixed" if self.is_counting else fastest_precision(device.type)
        self._operations = Operations()
        self._steps = 0
        self._readings: list[float] = []

    @contextmanager
    def running(self) -> Iterator[None]:
        if not self.is_counting:
            yield
            return
        # The package picks the accelerator's path by this attribute alone.
        with patch.object(torch.Tensor, "is_cpu", False), self._operations:
            yield

    def end_step(self, *_: object) -> None:
        self._steps += 1
        if self._steps not in (self.first, self.last):
            return
        if not self.is_counting:
            torch.accelerator.synchronize()
        self._readings.append(self._operations.count if self.is_counting else 1e3 * time.perf_counter())

    def per_step(self) -> float:
        return (self._readings[1] - self._readings[0]) / (self.last - self.first)


def ours(trunk: Callable[[], nn.Module], particles: int, data: Any, batch: Any, device: torch.device) -> float:
    meter = Meter(device)
    model = mw.MWGraDModule(trunk, data.tasks, num_particles=particles, optimizer=MUON)
    model.ensemble.encoder = data.input_encoder
    trainer = Trainer(
        accelerator=device.type,
        devices=1,
        precision=meter.precision,
        max_epochs=1,
        callbacks=[LambdaCallback(on_train_batch_end=meter.end_step)],
        log_every_n_steps=10,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    with meter.running():
        trainer.fit(model, DataLoader([batch] * meter.last, batch_size=None))
    return meter.per_step()


def plain(particles: int, data: Any, batch: Any, device: torch.device) -> float:
    """The same networks and optimiser in a bare loop, on the summed loss."""
    meter = Meter(device)
    networks = nn.ModuleList(nn.Sequential(mw.ConvNet(), nn.Linear(128, 20)) for _ in range(particles)).to(device)
    optimizer = MUON(networks.parameters(), fused=True)
    images, targets = batch
    inputs = data.input_encoder.to(device)(images)
    with meter.running():
        for _ in range(meter.last):
            optimizer.zero_grad()
            with torch.autocast(device.type, torch.bfloat16, enabled=meter.precision == "bf16-mixed"):
                outputs = [network(inputs).chunk(2, 1) for network in networks]
                loss = sum(sum(map(F.cross_entropy, own, targets.values())) for own in outputs)
            loss.backward()
            optimizer.step()
            meter.end_step()
    return meter.per_step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    quiet()
    device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    is_counting = device.type == "cpu"
    data = mw.MultiFashionSample(batch_size=8 if is_counting else 256)  # the count does not depend on the batch
    data.prepare_data()
    batch = move_data_to_device(next(iter(data.train_dataloader())), device)

    where = torch.cuda.get_device_name() if device.type == "cuda" else device.type
    print("Operations in an ordinary step" if is_counting else f"Milliseconds in a mean step, on {where}")
    print("\n| particles | stacked | in a loop | plain loop | stacked over the plain loop | over one plain network |")
    print("|---|---|---|---|---|---|")
    one_network = None
    for particles in PARTICLES:
        candidates = {
            "stacked": partial(ours, mw.ConvNet, particles, data, batch, device),
            "looped": partial(ours, LoopedConvNet, particles, data, batch, device),
            "plain": partial(plain, particles, data, batch, device),
        }
        readings = interleaved(candidates, 1 if is_counting else options.rounds)
        stacked, looped, bare = map(statistics.median, readings.values())
        one_network = one_network or bare
        figures = " | ".join(f"{value:,.{0 if is_counting else 1}f}" for value in (stacked, looped, bare))
        print(f"| {particles} | {figures} | {stacked / bare:.2f} | {stacked / one_network:.2f} |", flush=True)


if __name__ == "__main__":
    main()
