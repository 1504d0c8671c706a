"""The settings, and the parts of Lightning, that cannot work with this model, refused by name before training."""

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelPruning
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.strategies.deepspeed import DeepSpeedStrategy

from mtl_mwgrad.flow.critic import Critic
from mtl_mwgrad.flow.estimators import SVGD, Estimator, Independent
from mtl_mwgrad.flow.langevin import Langevin
from mtl_mwgrad.flow.priorities import mixing_refused
from mtl_mwgrad.training import lightning_internals

DEFAULT_PARTICLES = 5


def checked_head_estimator(of_trunks: Estimator | None, of_heads: Estimator | None, is_front: bool) -> Estimator:
    """The heads' estimator, with its default filled in."""
    if of_heads is None:
        of_heads = Independent() if is_front or isinstance(of_trunks, Independent) else SVGD()
    require_trainable_estimator("estimator", of_trunks, is_front)
    require_trainable_estimator("head_estimator", of_heads, is_front)
    if isinstance(of_heads, Critic) or not isinstance(of_heads, Estimator):
        raise ValueError("head_estimator must be SVGD(), Blob() or Independent().")
    return of_heads


def require_trainable_estimator(argument: str, estimator: Estimator | None, is_front: bool) -> None:
    if isinstance(estimator, Langevin):
        raise ValueError(
            "Langevin serves `sample` only: its noise must match a plain step, and in training an optimiser "
            "takes the steps. Use Blob(), SVGD() or Independent()."
        )
    if is_front and isinstance(estimator, SVGD):
        raise mixing_refused("SVGD", f"Set {argument} to Blob or Independent")


def particles_of_front(mappings: int, asked: int) -> int:
    """A front has one particle for each of its mappings of priorities."""
    if not mappings or asked not in (mappings, DEFAULT_PARTICLES):
        raise ValueError(f"priorities has {mappings} mappings for {asked} particles. Give each particle one.")
    return mappings


def require_whole_parameters(strategy: object) -> None:
    """`strategy` is a Lightning strategy, or its name."""
    if isinstance(strategy, str):
        name = strategy
        works = not strategy.startswith(("fsdp", "deepspeed", "xla"))
    else:
        name = type(strategy).__name__
        works = isinstance(strategy, SingleDeviceStrategy | DDPStrategy) and not isinstance(strategy, DeepSpeedStrategy)
    if not works:
        raise ValueError(
            f"The strategy {name} cannot work: it shards what is trained and keeps only the summed gradient, and "
            "MWGraD needs each task's. Use ddp, ddp_spawn or particles, and for a large frozen backbone set "
            "model.shard_backbone."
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
