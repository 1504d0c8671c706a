"""Makes each step a function of the seed and its position, so that a resumed run repeats the original."""

import random
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, GradientAccumulationScheduler, StochasticWeightAveraging
from lightning.pytorch.utilities import CombinedLoader

from mtl_mwgrad.data.loaders import run_seed
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.samplers import samplers


class Replay(Callback):
    """Seeds the random generators at every batch, and winds a resumed run's loaders forward to its checkpoint.

    Lightning restores its counters, but neither the random generators nor a plain loader's position.
    """

    def __init__(self) -> None:
        self._first_epoch = 0
        #: By the end of training Lightning has counted the last epoch as finished, even if max_steps cut it short.
        self._epoch_of_last_batch = 0
        #: SWA, if the run resumes from a checkpoint in which its averaging had begun.
        self._averaging: list[StochasticWeightAveraging] = []

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._averaging = []
        for averaging in lightning_internals.callbacks(trainer, StochasticWeightAveraging):
            state = checkpoint.get("callbacks", {}).get(averaging.state_key)
            if state and state["scheduler_state"] is not None:
                self._averaging.append(averaging)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_epoch = trainer.current_epoch
        self._epoch_of_last_batch = trainer.current_epoch
        _wind_forward(trainer)
        # These callbacks set themselves up at an epoch's start, which a run that resumes within the epoch skips.
        for scheduler in lightning_internals.callbacks(trainer, GradientAccumulationScheduler):
            scheduler.on_train_epoch_start(trainer, pl_module)
        for averaging in self._averaging:
            _rejoin_averaging(averaging, trainer, pl_module)
        # A run that had stopped early stays stopped, unless a validation finds that its rows are others.
        if _has_stopped_early(trainer):
            lightning_internals.validate_now(trainer)
            trainer.should_stop |= _has_stopped_early(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.current_epoch != self._first_epoch:
            _seed(trainer, 0)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self._epoch_of_last_batch = trainer.current_epoch

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        _seed(trainer, batch_idx + 1)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            _seed(trainer, lightning_internals.batches_done(trainer))

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Store the position of the next batch to train on, whichever hook the checkpoint is saved in."""
        if trainer.state.fn != "fit" or "loops" not in checkpoint:
            return
        epoch = self._epoch_of_last_batch
        done, total = lightning_internals.stored_batch_counts(checkpoint)
        if done >= trainer.num_training_batches or lightning_internals.has_finished_last_batch(checkpoint):
            epoch += 1
            done = 0
        repeated = done % trainer.accumulate_grad_batches  # Accumulated gradients are not saved.
        counts = lightning_internals.BatchCounts(done - repeated, total - repeated)
        lightning_internals.store_position(checkpoint, epoch, counts)


def _has_stopped_early(trainer: Trainer) -> bool:
    stoppers = lightning_internals.callbacks(trainer, EarlyStopping)
    return any(stopper.wait_count >= max(stopper.patience, 1) for stopper in stoppers)


def _wind_forward(trainer: Trainer) -> None:
    """Read through the batches that are done, with the seeds that they had."""
    for loader in CombinedLoader(trainer.train_dataloader).flattened:
        for sampler in samplers(loader):
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(trainer.current_epoch)
    done = lightning_internals.batches_done(trainer)
    skipped = 0
    _seed(trainer, 0)
    for skipped, _ in enumerate(lightning_internals.skip_batches(trainer, done), start=1):
        _seed(trainer, skipped)  # A shorter loader that starts over here must shuffle as it did the first time.
    if skipped < done:
        raise ValueError(
            f"The checkpoint is {done} batches into an epoch, and an epoch now has only {skipped}. "
            "Resume with the run's own data, devices and limit_train_batches."
        )


def _rejoin_averaging(averaging: StochasticWeightAveraging, trainer: Trainer, pl_module: LightningModule) -> None:
    if trainer.current_epoch > averaging.swa_end:
        return
    groups = trainer.optimizers[0].param_groups
    rates = [group["lr"] for group in groups]
    averaging.on_train_epoch_start(trainer, pl_module)
    for group, rate in zip(groups, rates, strict=True):
        group["lr"] = rate  # The callback has made its schedule anew, which changed the rate.


def _seed(trainer: Trainer, batch: int) -> None:
    position = [run_seed(), trainer.global_rank, trainer.current_epoch, batch]
    seed = int(np.random.SeedSequence(position).generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)
    if trainer.strategy.root_device.type != "cpu":
        torch.manual_seed(seed)  # This seeds the accelerators too, and is slow on a machine without one.
