"""Makes each step a function of the seed and its position, so that a resumed run repeats the original."""

import random
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, GradientAccumulationScheduler, StochasticWeightAveraging

from mtl_mwgrad.data.loaders import run_seed
from mtl_mwgrad.training.samplers import samplers


class Replay(Callback):
    """Seeds every batch and, on resuming, winds any loader forward to where the checkpoint was taken.

    Lightning restores its counters, but neither the random generators nor a plain loader's position.
    """

    _first_epoch = _epoch_of_batches = 0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_epoch = self._epoch_of_batches = trainer.current_epoch
        done = _batches_done(trainer)
        fetcher: Any = trainer.fit_loop._data_fetcher
        for loader in fetcher.combined_loader.flattened:
            for sampler in samplers(loader):
                if hasattr(sampler, "set_epoch"):
                    sampler.set_epoch(trainer.current_epoch)
        _seed(trainer, 0)
        iter(fetcher)
        for batch in range(done):
            if next(fetcher, None) is None:
                raise ValueError(
                    f"The checkpoint is {done} batches into an epoch, and an epoch now has only {batch}. "
                    "Resume with the run's own data, devices and limit_train_batches."
                )
            _seed(trainer, batch + 1)  # a shorter loader that starts over here shuffles as it did then
        fetcher.fetched -= done  # the loop adds these itself
        _rejoin_epoch(trainer, pl_module)
        stoppers = [callback for callback in trainer.callbacks if isinstance(callback, EarlyStopping)]  # type: ignore[attr-defined]
        trainer.should_stop |= any(0 < stopper.wait_count >= stopper.patience for stopper in stoppers)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.current_epoch != self._first_epoch:
            _seed(trainer, 0)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        _seed(trainer, batch_idx + 1)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            _seed(trainer, _batches_done(trainer))

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Rewrite the loop's counters to "this many batches are done, and nothing is pending".

        Lightning guesses from them which hook a checkpoint was saved in, and repeats or skips work accordingly.
        """
        if trainer.state.fn != "fit" or "loops" not in checkpoint:
            return
        loop = checkpoint["loops"]["fit_loop"]
        batches = loop["epoch_loop.batch_progress"]
        epoch, done = self._epoch_of_batches, batches["current"]["processed"]
        total = batches["total"]["processed"]
        if done >= trainer.num_training_batches or (batches["is_last_batch"] and done == batches["current"]["ready"]):
            epoch, done = epoch + 1, 0
        repeated = done % trainer.accumulate_grad_batches  # accumulated gradients are not saved
        done, total = done - repeated, total - repeated
        batches.update(current=_counters(done, done), total=_counters(total, total), is_last_batch=False)
        epochs = _counters(epoch + bool(done), epoch)
        loop["epoch_progress"].update(current=epochs, total=dict(epochs))
        loop["state_dict"].pop("combined_loader", None)
        checkpoint["epoch"] = epoch

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        # By the end of training Lightning has counted the epoch as finished, even if max_steps cut it short.
        self._epoch_of_batches = trainer.current_epoch


def _rejoin_epoch(trainer: Trainer, pl_module: LightningModule) -> None:
    """These callbacks set themselves up at an epoch's start, which a run resumed within the epoch skips."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, GradientAccumulationScheduler):
            callback.on_train_epoch_start(trainer, pl_module)
        resumed_swa = isinstance(callback, StochasticWeightAveraging) and callback._scheduler_state is not None
        if resumed_swa and trainer.current_epoch <= callback.swa_end:
            groups = trainer.optimizers[0].param_groups
            rates = [group["lr"] for group in groups]
            callback.on_train_epoch_start(trainer, pl_module)
            for group, rate in zip(groups, rates, strict=True):
                group["lr"] = rate  # making the schedule anew has moved it


def _batches_done(trainer: Trainer) -> int:
    return trainer.fit_loop.epoch_loop.batch_progress.current.processed  # type: ignore[attr-defined]


def _counters(begun: int, finished: int) -> dict[str, int]:
    return {"ready": begun, "started": begun, "processed": finished, "completed": finished}


def _seed(trainer: Trainer, batch: int) -> None:
    position = [run_seed(), trainer.global_rank, trainer.current_epoch, batch]
    seed = int(np.random.SeedSequence(position).generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)
    if trainer.strategy.root_device.type != "cpu":
        torch.manual_seed(seed)  # every accelerator too; on a machine without one this call is slow
