"""Which of Lightning's strategies work, and how they share out the data."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.strategies.deepspeed import DeepSpeedStrategy
from torch.utils.data import DistributedSampler


def require_whole_parameters(strategy: object) -> None:
    """`strategy` is a Lightning strategy, or its name."""
    if isinstance(strategy, str):
        name, works = strategy, not strategy.startswith(("fsdp", "deepspeed", "xla"))
    else:
        name = type(strategy).__name__
        works = isinstance(strategy, SingleDeviceStrategy | DDPStrategy)
        works = works and not isinstance(strategy, DeepSpeedStrategy)
    if not works:
        raise ValueError(
            f"The strategy {name} cannot work: MWGraD needs every particle's whole parameters and gradients "
            "on each device. Use ddp or ddp_spawn."
        )


def require_supported(trainer: Trainer) -> None:
    require_whole_parameters(trainer.strategy)
    if trainer.precision not in ("32-true", "64-true", "bf16-mixed", "16-mixed"):
        raise ValueError(
            f"precision {trainer.precision} cannot work: kernels and weights need float32 parameters. "
            "Use bf16-mixed, 16-mixed, 32 or 64."
        )


def samplers(loader: Any) -> list[Any]:
    """The two places where a DataLoader may keep its sampler."""
    return [getattr(owner, "sampler", None) for owner in (loader, getattr(loader, "batch_sampler", None))]


def unpadded_size(loader: Any) -> int | None:
    """How many of this rank's examples are not the repeats that even out a DistributedSampler."""
    for sampler in samplers(loader):
        if isinstance(sampler, DistributedSampler):
            return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return None
