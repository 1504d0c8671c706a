"""The combined batch: the number of examples in one optimiser step, over all devices and accumulated batches.

A run may be resumed on other devices, as long as this number stays the same.
"""

import math
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from mtl_mwgrad.training import lightning_internals

#: `batch_size` per device, `devices`, `accumulation` and `steps` per epoch. An unknown one is left out.
Batching = dict[str, int]


class CombinedBatch(Callback):
    """Prints the combined batch, records it in checkpoints, and refuses to resume with another.

    `configured` is what the settings of the run to resume say of its batching. The record in a checkpoint takes
    precedence, as it comes from the loaders themselves. `accepted` is called once the check has passed.
    """

    def __init__(self, configured: Batching | None = None) -> None:
        self.accepted: Callable[[], None] | None = None
        self._then = configured
        self._now: Batching = {}
        self._finished_epochs = self._batches_in_finished_epochs = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":  # before other callbacks vary the accumulation
            self._now = {"devices": trainer.world_size, "accumulation": trainer.accumulate_grad_batches}

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["batching"] = dict(self._now)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Convert the stored position to this run's accumulation, because Lightning counts it in batches."""
        self._then = checkpoint.get("batching", self._then)
        if self._then is None or trainer.state.fn != "fit":
            return
        lightning_internals.scale_batch_counts(checkpoint, self._now["accumulation"], self._then["accumulation"])
        counts = lightning_internals.stored_batch_counts(checkpoint)
        self._finished_epochs = checkpoint["epoch"]
        self._batches_in_finished_epochs = counts.in_total - counts.in_epoch

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if loaders := lightning_internals.training_loaders(trainer):
            sizes = [_batch_size(loader) for loader in loaders]
            if all(sizes):
                self._now["batch_size"] = sum(sizes)
            if math.isfinite(trainer.num_training_batches):
                self._now["steps"] = math.ceil(trainer.num_training_batches / self._now["accumulation"])
            if self._then is not None:
                self._require_same(self._then, trainer)
            if trainer.is_global_zero:
                steps = f", {self._now['steps']:,} steps per epoch" if "steps" in self._now else ""
                print(f"Combined batch: {_described(self._now)}{steps}", flush=True)
        if self.accepted is not None and trainer.is_global_zero:
            self.accepted()

    def _require_same(self, known: Batching, trainer: Trainer) -> None:
        now, then = self._now, self._now | known
        if "batch_size" not in now:
            then.pop("batch_size", None)
        if _examples(then) != _examples(now):
            size, left = divmod(_examples(then), now["devices"] * now["accumulation"])
            cure = f"Set --data.batch_size {size}, or resume" if "batch_size" in now and not left else "Resume"
            raise ValueError(
                f"The run's combined batch was {_described(then)}, and would now be {_described(now)}, which does "
                f"not fit its place in the data or its schedule. {cure} with its own devices, batch size and "
                "accumulate_grad_batches."
            )
        # The epochs may differ by one step, since a last batch that is too small to share out is dropped.
        if _described(then) != _described(now) and abs(then.get("steps", 0) - now.get("steps", 0)) > 1:
            raise ValueError(
                f"An epoch had {then['steps']} steps, and would now have {now.get('steps')}. Scale "
                "limit_train_batches with the accumulation, or resume with the run's own devices and batch size."
            )
        # Settings may leave the number of devices open. Then the length of the finished epochs tells if it changed.
        is_same_length = self._batches_in_finished_epochs == self._finished_epochs * trainer.num_training_batches
        if "devices" not in known and "steps" in now and not is_same_length:
            raise ValueError(
                "The run's epochs had another length, so it probably had another number of devices. Resume on that "
                "number, or write it as trainer.devices in the run's config.yaml."
            )


def _batch_size(loader: Any) -> int:
    """0 if the loader does not tell."""
    return getattr(loader, "batch_size", 0) or getattr(getattr(loader, "batch_sampler", None), "batch_size", 0)


def _examples(batching: Batching) -> int:
    return batching.get("batch_size", 1) * batching["devices"] * batching["accumulation"]


def _described(batching: Batching) -> str:
    devices, accumulation = batching["devices"], batching["accumulation"]
    factors = f"{devices} device{'s' * (devices > 1)}" + (f" x {accumulation} accumulated" if accumulation > 1 else "")
    if "batch_size" not in batching:
        return f"the loader's batch x {factors}"
    return f"{_examples(batching)} ({batching['batch_size']} x {factors})"
