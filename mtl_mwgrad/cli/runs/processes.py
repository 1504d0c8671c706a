"""What the processes of one job do together outside the training loop: draw a seed, set up data, and end."""

import os
import secrets
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import torch.distributed as dist
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer

from mtl_mwgrad.cli import errors
from mtl_mwgrad.environment import variables
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.hardware import have_all_started

Value = TypeVar("Value")


def each_rank_runs_the_script(trainer: Trainer) -> bool:
    """This holds under `ddp`. Under `ddp_spawn`, the other ranks exist only within the Trainer's calls."""
    return lightning_internals.script_processes(trainer) is not None


def drawn_seed(trainer: Trainer) -> int:
    """A random seed that is the same on all ranks."""
    if "PL_GLOBAL_SEED" in os.environ:  # The ranks that Lightning starts inherit the first one's.
        return int(os.environ["PL_GLOBAL_SEED"])
    if have_all_started(trainer):
        return on_first_rank(trainer, lambda: secrets.randbits(32))
    if trainer.num_nodes > 1:
        raise ValueError("Machines started by hand would each draw another seed. Give --seed_everything a number.")
    return secrets.randbits(32)


def on_first_rank(trainer: Trainer, function: Callable[[], Value]) -> Value:
    """Before the fit, call `function` on the first rank, and return its result on all. Every rank must call this."""
    if trainer.world_size == 1 or not each_rank_runs_the_script(trainer):
        return function()
    value: Any = function() if trainer.is_global_zero else None
    _join_ranks(trainer)
    return trainer.strategy.broadcast(value)


def _join_ranks(trainer: Trainer) -> None:
    """Start the other ranks unless they are running, and make the process group that the Trainer goes on with."""
    assert trainer.strategy.launcher is not None
    trainer.strategy.launcher.launch(trainer.strategy.setup_environment)
    lightning_internals.skip_process_group_teardown()


def hand_over_ranks(starter: Trainer, successor: Trainer) -> None:
    """Make the processes that one Trainer has started the other's, which ends them if it fails."""
    started = lightning_internals.script_processes(starter)
    children = lightning_internals.script_processes(successor)
    if started and children is not None:
        children.extend(started)


@contextmanager
def process_group(trainer: Trainer, datamodule: LightningDataModule) -> Iterator[None]:
    """Lets a user's DataModule ask torch for its rank outside the Trainer's calls, as a DistributedSampler does.

    Ranks that each run the script are started now. Any other process gets a group in which it is alone.
    """
    is_ours = type(datamodule).__module__.startswith("mtl_mwgrad.")
    if each_rank_runs_the_script(trainer):
        _join_ranks(trainer)
        yield
    elif is_ours or not dist.is_available() or dist.is_initialized():
        yield
    else:
        with TemporaryDirectory() as folder, variables(WORLD_SIZE="1", RANK="0"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*sync_dist=True")  # Lightning takes any group for several ranks.
            dist.init_process_group("gloo", store=dist.FileStore(f"{folder}/store", 1), rank=0, world_size=1)
            try:
                yield
            finally:
                leave_process_group()


def set_up(datamodule: LightningDataModule, trainer: Trainer, stage: str) -> None:
    """Call `prepare_data` and `setup` as the Trainer would, in its `process_group`."""
    datamodule.trainer = trainer
    with lightning_internals.barrier_without_timeout():
        if trainer.local_rank == 0 and (datamodule.prepare_data_per_node or trainer.is_global_zero):
            datamodule.prepare_data()
    datamodule.setup(stage)


def leave_process_group() -> None:
    """Every rank must call it, because under NCCL it waits for the others."""
    if dist.is_available() and dist.is_initialized():
        dist.destroy_process_group()


class EndOnError(Callback):
    """Prints one rank's error and ends its process at once, which is what makes a launcher end the others.

    Lightning's orderly shutdown communicates with the other ranks, which are still training and would never answer.
    """

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        children = lightning_internals.script_processes(trainer)
        # Under ddp_spawn there are none, and torch reports the error itself.
        if trainer.world_size == 1 or children is None or isinstance(exception, SystemExit):
            return
        interrupted = isinstance(exception, KeyboardInterrupt)
        try:
            if not interrupted:
                errors.show(exception)
            sys.stdout.flush()
            for logger in trainer.loggers:
                logger.finalize("failed")
        finally:
            for process in children:
                process.kill()
            os._exit(130 if interrupted else 1)
