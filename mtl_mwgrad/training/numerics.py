"""Scoring and predicting in full precision, so that a checkpoint gives the same figures on any hardware."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from mtl_mwgrad.step.gradients import without_autocast


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Without autocast, and without TF32, which CUDA's convolutions use by default."""
    try:
        matmul = torch.get_float32_matmul_precision()
        convolution = torch.backends.cudnn.allow_tf32
    except RuntimeError:  # the user has set torch's newer switches, which must not be mixed with these
        with _newer_switches_off(), without_autocast(device):
            yield
        return
    _set_switches("highest", False)
    try:
        with without_autocast(device):
            yield
    finally:
        _set_switches(matmul, convolution)


def _set_switches(matmul: str, convolution: bool) -> None:
    if matmul != torch.get_float32_matmul_precision():  # setting it needlessly would rule out the newer switches
        torch.set_float32_matmul_precision(matmul)
    torch.backends.cudnn.allow_tf32 = convolution


@contextmanager
def _newer_switches_off() -> Iterator[None]:
    cudnn: Any = torch.backends.cudnn
    before = [(owner, owner.fp32_precision) for owner in (torch.backends.cuda.matmul, cudnn.conv, cudnn.rnn)]
    for owner, _ in before:
        owner.fp32_precision = "ieee"
    try:
        yield
    finally:
        for owner, precision in before:
            owner.fp32_precision = precision
