"""The parts of Lightning that cannot work with this model, refused by name before training."""

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelPruning
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.strategies.deepspeed import DeepSpeedStrategy

from mtl_mwgrad.training import lightning_internals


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
    if lightning_internals.callbacks(trainer, ModelPruning):
        raise ValueError(
            "ModelPruning cannot work: it replaces the parameters that the particles are compared by, and a "
            "checkpoint could not rebuild them. Leave it out, and prune the trained model with torch.nn.utils.prune."
        )
