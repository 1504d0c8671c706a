"""Settings that depend on the machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.strategies import ParallelStrategy

from mtl_mwgrad.training.forking import in_children

#: What `embedding_on` has chosen.
embedding_devices: ContextVar[tuple[torch.device, ...]] = ContextVar("embedding_devices", default=())


@contextmanager
def embedding_on(*devices: torch.device | str) -> Iterator[None]:
    """Choose the devices on which frozen encoders embed text and photos, within a `with` block.

    By default they use the Trainer's or the model's. Where blocks are nested, the outermost one decides.

    Args:
        *devices: Such as `"cuda:0", "cuda:1"`. Several devices share the work.
    """
    token = embedding_devices.set(embedding_devices.get() or tuple(map(torch.device, devices)))
    try:
        yield
    finally:
        embedding_devices.reset(token)


def own_devices(trainer: Trainer | None) -> list[torch.device]:
    """A rank's one device or, before the other ranks have started, all that the Trainer has on this machine."""
    if trainer is None:
        return []
    strategy = trainer.strategy
    if isinstance(strategy, ParallelStrategy) and strategy.parallel_devices and not have_all_started(trainer):
        return list(strategy.parallel_devices)
    return [strategy.root_device]


def have_all_started(trainer: Trainer) -> bool:
    """Whether several ranks are running side by side, as they are from the start under torchrun or srun."""
    strategy = trainer.strategy
    if not isinstance(strategy, ParallelStrategy) or strategy.cluster_environment is None:
        return False
    return trainer.world_size > 1 and strategy.cluster_environment.creates_processes_externally


def fastest_precision(accelerator: object, devices: int | str | list[int] = "auto") -> str:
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
