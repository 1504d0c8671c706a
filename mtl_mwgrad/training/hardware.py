"""Settings that depend on the machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator

from mtl_mwgrad.training.forking import in_children
from mtl_mwgrad.training.lightning_internals import cluster_environment

#: What `embedding_on` has chosen.
embedding_devices: ContextVar[tuple[torch.device, ...]] = ContextVar("embedding_devices", default=())


@contextmanager
def embedding_on(*devices: torch.device | str) -> Iterator[None]:
    """Within it, frozen encoders embed text and photos on these devices, and not on the Trainer's or the model's."""
    token = embedding_devices.set(embedding_devices.get() or tuple(map(torch.device, devices)))
    try:
        yield
    finally:
        embedding_devices.reset(token)


def own_devices(trainer: Trainer | None) -> list[torch.device]:
    """A rank's one device or, before the other ranks have started, all that the Trainer has on this machine."""
    if trainer is None:
        return []
    if trainer.num_devices == 1 or cluster_environment(trainer).creates_processes_externally:
        return [trainer.strategy.root_device]
    return list(getattr(trainer.strategy, "parallel_devices"))  # noqa: B009


def fastest_precision(accelerator: object, devices: Any = "auto") -> str:
    """bfloat16 where the hardware computes it natively. Emulated bfloat16 is slower than float32."""
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        gpus = CUDAAccelerator.parse_devices(-1 if devices == "auto" else devices) or []
        (native,) = in_children(partial(_have_bfloat16, gpus))
    else:
        native = runs_on_cpu(accelerator) and torch.cpu._is_avx512_bf16_supported()
    return "bf16-mixed" if native else "32-true"


def _have_bfloat16(gpus: list[int]) -> bool:
    """torch's own test asks the current GPU, which may be none of these."""
    return bool(torch.version.hip) or all(torch.cuda.get_device_capability(gpu)[0] >= 8 for gpu in gpus)


def has_gpu() -> bool:
    return torch.cuda.is_available() or torch.backends.mps.is_available()


def runs_on_cpu(accelerator: object) -> bool:
    return accelerator == "cpu" or (accelerator == "auto" and not has_gpu())
