"""Everything that this package needs from Lightning beyond its public, typed interface.

No other module uses a private name of Lightning's, so a new release of Lightning can only break this file.
tests/training/test_lightning_internals.py has a test for each item.
"""

import atexit
import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from typing import Any, NamedTuple, TypeVar

import torch
from lightning.fabric.utilities.distributed import _destroy_dist_connection, _InfiniteBarrier
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.core.hooks import DataHooks
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.strategies.launchers import _SubprocessScriptLauncher
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector
from lightning.pytorch.utilities import CombinedLoader

from mtl_mwgrad.data.loaders import Examples

Kind = TypeVar("Kind")

# Attributes that Lightning adds to the Trainer from outside, so that a type checker does not know them


def callbacks(trainer: Any, kind: type[Kind]) -> list[Kind]:
    """The Trainer's callbacks of the class `kind`."""
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]


def set_callbacks(trainer: Any, callbacks: list[Callback]) -> None:
    trainer.callbacks = callbacks


def attach_before_checkpoints(trainer: Any, added: list[Callback]) -> None:
    """Put them behind the user's callbacks, and in front of those that save. They replace any of their classes."""
    present = [callback for callback in trainer.callbacks if type(callback) not in map(type, added)]
    users = [callback for callback in present if not isinstance(callback, Checkpoint)]
    saving = [callback for callback in present if isinstance(callback, Checkpoint)]
    trainer.callbacks = [*users, *added, *saving]


def add_first_callback(trainer: Any, callback: Any) -> None:
    trainer.callbacks.insert(0, callback)


def remove_callback(trainer: Any, removed: Callback) -> None:
    """It makes a new list, because Lightning may be going through the old one."""
    trainer.callbacks = [callback for callback in trainer.callbacks if callback is not removed]


def datamodule(trainer: Any) -> LightningDataModule | None:
    """None if the Trainer was given plain loaders, or if `trainer` is None."""
    return None if trainer is None else trainer.datamodule


def log_every_n_steps(trainer: Any) -> int:
    return trainer.log_every_n_steps


def profiler(trainer: Any) -> Any:
    return trainer.profiler


# The LightningModule


def attached_trainer(module: LightningModule) -> Trainer | None:
    """`module.trainer`, but None instead of an error if the module has none."""
    return module._trainer


def is_being_traced(module: LightningModule) -> bool:
    """Whether Lightning is tracing the module, as a logger does to draw its graph."""
    return module._jit_is_scripting


def set_hyperparameters(module: Any, values: dict[str, Any]) -> None:
    """`save_hyperparameters` would compare them with each of a subclass's arguments, which fails for an array."""
    module._set_hparams(values)
    module._hparams_initial = deepcopy(module.hparams)
    module._hparams_name = None
    module._log_hyperparams = True


class ModuleWithBatchHooks(LightningModule):
    """Lets a subclass check each batch and move it to the device, and leaves Lightning's public hooks to the user.

    Lightning calls a public batch hook on either the module or the DataModule. If this package defined one, a
    user's hook would replace it or be replaced by it.
    """

    def _meet_batch(self) -> None:
        """Called before each batch moves to the device. The `example_input_array` is left out, here and below."""

    def _check_batch(self, batch: Any, dataloader_idx: int) -> None:
        """Called once the user's hooks have finished the batch. If none of them runs later, that is on the host."""

    def _transfer_batch(self, batch: Any, device: torch.device) -> Any:
        """Return the batch on `device`, or None to have `transfer_batch_to_device` move it."""

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        is_example = batch is self.example_input_array
        batch = batch.batch if isinstance(batch, Examples) else batch  # from a loader that collates nothing
        strategy: Any = getattr(attached_trainer(self), "strategy", None)
        if hasattr(strategy, "collate_batch") and not is_example:  # Lightning shows a strategy the batch too late
            batch = strategy.collate_batch(batch)
        batch = super()._on_before_batch_transfer(batch, dataloader_idx)
        if not is_example:
            self._meet_batch()
            if not self._has_late_hook():
                self._check_batch(batch, dataloader_idx)
        return batch

    def _apply_batch_transfer_handler(self, batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        is_example = batch is self.example_input_array
        moved = self._transfer_batch(batch, device or self.device)
        if moved is None:
            batch = super()._apply_batch_transfer_handler(batch, device, dataloader_idx)
        else:
            batch = self._call_batch_hook("on_after_batch_transfer", moved, dataloader_idx)
        if not is_example and self._has_late_hook():
            self._check_batch(batch, dataloader_idx)
        return batch

    def _has_late_hook(self) -> bool:
        """Whether the user may change a batch while it moves to the device, or after that."""
        return has_own_hook(self, "on_after_batch_transfer") or has_own_hook(self, "transfer_batch_to_device")


def has_own_hook(module: LightningModule, name: str) -> bool:
    """Whether the module or its Trainer's DataModule has replaced one of Lightning's batch hooks."""
    for owner in (module, datamodule(attached_trainer(module))):
        if owner is not None and getattr(getattr(owner, name), "__func__", None) is not getattr(DataHooks, name):
            return True
    return False


# Loaders


def training_loaders(trainer: Trainer) -> list[Any]:
    """The fit's training loaders, which are set up first if need be. Empty if it is not going to train."""
    trainer.fit_loop.setup_data()
    loaders = trainer.train_dataloader
    return [] if loaders is None else CombinedLoader(loaders).flattened


def active_loaders(trainer: Any) -> CombinedLoader:
    """The loaders of the training, or of the pass, that is running."""
    return trainer._active_loop._combined_loader


def logged_in_pass(trainer: Any) -> set[str]:
    """The names of the figures that the running validation has logged."""
    return {result.meta.name for result in trainer._results.values()}


def validate_now(trainer: Any) -> None:
    """In `on_train_start`, run one of the fit's validations."""
    trainer.validating = True
    trainer.fit_loop.epoch_loop.val_loop.run()
    trainer.training = True


def wrap_loaders(trainer: Any, wrapper: Callable[[Any], Any]) -> None:
    """Replace the strategy's `process_dataloader`, through which every loader passes before it starts."""
    trainer.strategy.process_dataloader = wrapper


# The position in the training data


def batches_done(trainer: Any) -> int:
    """The number of this epoch's batches that have been trained on, including those before a resumption."""
    return trainer.fit_loop.epoch_loop.batch_progress.current.processed


def skip_batches(trainer: Any, count: int) -> Iterator[None]:
    """In `on_train_start`, start the loaders anew and read up to `count` batches. It yields after each one."""
    fetcher = trainer.fit_loop._data_fetcher
    iter(fetcher)
    for _ in range(count):
        if next(fetcher, None) is None:
            return
        yield
    fetcher.fetched -= count  # the loop of a resumed epoch adds them itself


class BatchCounts(NamedTuple):
    """How many batches a checkpoint's run has trained on."""

    in_epoch: int
    in_total: int


def stored_batch_counts(checkpoint: dict[str, Any]) -> BatchCounts:
    progress = _batch_progress(checkpoint)
    return BatchCounts(progress["current"]["processed"], progress["total"]["processed"])


def has_finished_last_batch(checkpoint: dict[str, Any]) -> bool:
    """Whether the checkpoint was taken after its epoch's last batch. This holds for a loader without a length too."""
    progress = _batch_progress(checkpoint)
    return progress["is_last_batch"] and progress["current"]["processed"] == progress["current"]["ready"]


def scale_batch_counts(checkpoint: dict[str, Any], numerator: int, denominator: int) -> None:
    progress = _batch_progress(checkpoint)
    for counters in progress["current"], progress["total"]:
        for name in counters:
            counters[name] = counters[name] * numerator // denominator


def store_position(checkpoint: dict[str, Any], epoch: int, counts: BatchCounts) -> None:
    """Make the checkpoint say that `counts` batches are done in `epoch`, and that nothing is pending.

    Lightning guesses from its counters which hook a checkpoint was saved in, and repeats or skips work accordingly.
    """
    current = _counters(counts.in_epoch, counts.in_epoch)
    total = _counters(counts.in_total, counts.in_total)
    _batch_progress(checkpoint).update(current=current, total=total, is_last_batch=False)
    loop = checkpoint["loops"]["fit_loop"]
    epochs = _counters(begun=epoch + bool(counts.in_epoch), finished=epoch)
    loop["epoch_progress"].update(current=epochs, total=dict(epochs))
    loop["state_dict"].pop("combined_loader", None)  # a stateful loader would skip the batches a second time
    checkpoint["epoch"] = epoch


def _batch_progress(checkpoint: dict[str, Any]) -> dict[str, Any]:
    return checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]


def _counters(begun: int, finished: int) -> dict[str, int]:
    return {"ready": begun, "started": begun, "processed": finished, "completed": finished}


# Checkpoints


def dump_checkpoint(trainer: Trainer) -> dict[str, Any]:
    """What `trainer.save_checkpoint` would write. All ranks must call it."""
    return trainer._checkpoint_connector.dump_checkpoint(weights_only=False)


@contextmanager
def completing_checkpoints(trainer: Trainer, complete: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    """Within this, every rank calls `complete` on each checkpoint, after the callbacks' and the model's hooks."""
    connector = trainer._checkpoint_connector
    dump = connector.dump_checkpoint

    def dump_complete(*arguments: Any, **keywords: Any) -> dict[str, Any]:
        checkpoint = dump(*arguments, **keywords)
        complete(checkpoint)
        return checkpoint

    vars(connector)["dump_checkpoint"] = dump_complete
    try:
        yield
    finally:
        del vars(connector)["dump_checkpoint"]


def ignore_hpc_checkpoints(trainer: Trainer) -> None:
    """Under SLURM, Lightning loads any `hpc_ckpt_N.ckpt` in the root folder unasked, though all runs share that."""
    trainer._checkpoint_connector = _OnlyTheGivenCheckpoint(trainer)


class _OnlyTheGivenCheckpoint(_CheckpointConnector):
    def _parse_ckpt_path(self, state_fn: Any, ckpt_path: Any, model_provided: bool, model_connected: bool) -> Any:
        if ckpt_path is None and model_provided:
            return None
        return super()._parse_ckpt_path(state_fn, ckpt_path, model_provided, model_connected)


# Processes


def cluster_environment(trainer: Trainer) -> ClusterEnvironment:
    """It is there with one device too, where the strategy has none."""
    return trainer._accelerator_connector.cluster_environment


def script_processes(trainer: Trainer) -> list[subprocess.Popen] | None:
    """If each rank runs the whole script, as under `ddp`, the ranks that this process started. Otherwise None."""
    launcher = trainer.strategy.launcher
    return launcher.procs if isinstance(launcher, _SubprocessScriptLauncher) else None


def barrier_without_timeout() -> AbstractContextManager:
    """At its end the ranks wait for each other, however long a download takes."""
    return _InfiniteBarrier()


def skip_process_group_teardown() -> None:
    """Lightning destroys the process group at exit, which after an error waits for ranks that never arrive."""
    atexit.unregister(_destroy_dist_connection)


def skip_sigterm_broadcast(trainer: Any) -> None:
    """With several ranks, Lightning shares its SIGTERM flag at every step, which waits for the device."""
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = _do_nothing


def _do_nothing() -> None:
    pass
