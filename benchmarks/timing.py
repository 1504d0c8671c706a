"""What the benchmarks share."""

import logging
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader

from mtl_mwgrad.memory import keep_freed_memory


def interleaved(candidates: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, list[float]]:
    """Each candidate returns its own time. They take turns, so that a drifting machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in candidates}
    for _ in range(rounds):
        for name, candidate in candidates.items():
            times[name].append(candidate())
    return times


def ratio(first: list[float], second: list[float]) -> float:
    """The median over the rounds."""
    return statistics.median(a / b for a, b in zip(first, second, strict=True))


def machine() -> str:
    capability = torch.backends.cpu.get_cpu_capability()
    return f"torch {torch.__version__}, {platform.machine()} with {capability}, {torch.get_num_threads()} threads"


def seconds_per_step(model: Any, batch: Any, steps: int, precision: str = "32-true") -> float:
    return statistics.mean(step_times(model, batch, steps, precision))


def step_times(model: Any, batch: Any, steps: int, precision: str = "32-true") -> list[float]:
    """Inside Lightning's loop, logging as often as `mwgrad train` does. The first step is left out."""
    ends: list[float] = []
    trainer = Trainer(
        accelerator="cpu",
        precision=precision,
        max_epochs=1,
        callbacks=[LambdaCallback(on_train_batch_end=lambda *_: ends.append(time.perf_counter()))],
        log_every_n_steps=10,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader([batch] * (steps + 1), batch_size=None, collate_fn=lambda own: own))
    return [end - start for start, end in pairwise(ends)]


def seconds_per_bare_step(parameters: Iterable[Any], loss: Callable[[], torch.Tensor], steps: int) -> float:
    optimizer, ends = torch.optim.AdamW([own for own in parameters if own.requires_grad], fused=True), []
    for _ in range(steps + 1):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        ends.append(time.perf_counter())
    return (ends[-1] - ends[0]) / steps


def quiet() -> None:
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    keep_freed_memory()
