"""What the benchmarks share."""

import platform
import statistics
from collections.abc import Callable, Mapping

import torch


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
