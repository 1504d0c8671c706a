"""The combined batch: the number of examples in one optimiser step, over all devices and accumulated batches.

A run may be resumed on other devices, as long as this number stays the same.
"""

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer

from mtl_mwgrad.training import lightning_internals

log = logging.getLogger(__name__)


class Batching(NamedTuple):
    devices: int
    accumulation: int
    #: Per device. It is None if the loaders do not tell.
    batch_size: int | None
    #: Per epoch. It is None if the loaders have no length.
    steps: int | None

    @property
    def examples(self) -> int:
        return (self.batch_size or 1) * self.devices * self.accumulation

    def __str__(self) -> str:
        factors = "1 device" if self.devices == 1 else f"{self.devices} devices"
        if self.accumulation > 1:
            factors += f" x {self.accumulation} accumulated"
        if self.batch_size is None:
            return f"the loader's batch x {factors}"
        return f"{self.examples} ({self.batch_size} x {factors})"


class CombinedBatch(Callback):
    """Announces the combined batch, records it in checkpoints, and refuses to resume with another.

    Attributes:
        earlier: The batching of the run that is resumed, if that is known.
        on_accepted: The first rank calls it once the check has passed.
    """

    _now: Batching

    def __init__(self) -> None:
        self.earlier: Batching | None = None
        self.on_accepted: Callable[[], None] | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":  # Other callbacks may vary the accumulation later.
            self._now = Batching(trainer.world_size, trainer.accumulate_grad_batches, batch_size=None, steps=None)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["batching"] = self._now._asdict()

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Convert the stored position to this run's accumulation, because Lightning counts it in batches."""
        if self.earlier is not None and trainer.state.fn == "fit":
            lightning_internals.scale_batch_counts(checkpoint, self._now.accumulation, self.earlier.accumulation)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sizes = [_batch_size(loader) for loader in lightning_internals.training_loaders(trainer)]
        if sizes:  # A run that has reached its last step has no loaders.
            if all(sizes):
                self._now = self._now._replace(batch_size=sum(sizes))
            if math.isfinite(trainer.num_training_batches):
                self._now = self._now._replace(steps=math.ceil(trainer.num_training_batches / self._now.accumulation))
            if self.earlier is not None:
                _require_same(self.earlier, self._now)
            if trainer.is_global_zero:
                steps = "" if self._now.steps is None else f", {self._now.steps:,} steps per epoch"
                log.info("Combined batch: %s%s", self._now, steps)
        if self.on_accepted is not None and trainer.is_global_zero:
            self.on_accepted()


def _require_same(then: Batching, now: Batching) -> None:
    if then.batch_size is None or now.batch_size is None:
        then = then._replace(batch_size=now.batch_size)
    if then.examples != now.examples:
        size, left_over = divmod(then.examples, now.devices * now.accumulation)
        cure = f"Set --data.batch_size {size}, or resume" if now.batch_size and not left_over else "Resume"
        raise ValueError(
            f"The run's combined batch was {then}, and would now be {now}, which does not fit its place in the data "
            f"or its schedule. {cure} with its own devices, batch size and accumulate_grad_batches."
        )
    is_shared_out_anew = (then.devices, then.accumulation) != (now.devices, now.accumulation)
    # The epochs may differ by one step, since a last batch that is too small to share out is dropped.
    if is_shared_out_anew and then.steps is not None and abs(then.steps - (now.steps or 0)) > 1:
        raise ValueError(
            f"An epoch had {then.steps} steps, and would now have {now.steps}. Scale limit_train_batches with the "
            "accumulation, or resume with the run's own devices and batch size."
        )


def _batch_size(loader: object) -> int:
    """A loader may be any iterable. This is 0 for one that does not tell."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    return getattr(loader, "batch_size", 0) or getattr(batch_sampler, "batch_size", 0)
