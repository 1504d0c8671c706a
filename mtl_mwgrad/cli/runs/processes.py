"""What the processes of one job do together outside the training loop: draw a seed, set up data, and end."""

import os
import secrets
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import TypeVar

import torch.distributed as dist
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer

from mtl_mwgrad.cli import errors
from mtl_mwgrad.environment import variables
from mtl_mwgrad.shipped import is_shipped
from mtl_mwgrad.training import lightning_internals

Value = TypeVar("Value")


def drawn_seed(trainer: Trainer) -> int:
    """A random seed that is the same on all ranks."""
    if "PL_GLOBAL_SEED" in os.environ:  # ranks that Lightning starts inherit the first one's
        return int(os.environ["PL_GLOBAL_SEED"])
    if trainer.num_nodes > 1 and not have_all_started(trainer):
        raise ValueError("Machines started by hand would each draw another seed. Give --seed_everything a number.")
    return from_first_rank(trainer, secrets.randbits(32))


def have_all_started(trainer: Trainer) -> bool:
    """Whether several ranks run side by side before the fit begins, as they do under torchrun or srun."""
    return trainer.world_size > 1 and lightning_internals.cluster_environment(trainer).creates_processes_externally


def from_first_rank(trainer: Trainer, value: Value) -> Value:
    """The first rank's `value`, before the fit begins. Every rank must call it.

    Unless the ranks `have_all_started`, there is no other to hear it, and `value` is returned as it is.
    """
    if not have_all_started(trainer):
        return value
    environment = lightning_internals.cluster_environment(trainer)
    environment.validate_settings(trainer.num_devices, trainer.num_nodes)  # or the next line could wait for ever
    trainer.strategy.setup_environment()  # `fit` goes on with this process group
    lightning_internals.skip_process_group_teardown()
    return trainer.strategy.broadcast(value)


@contextmanager
def process_group(trainer: Trainer, datamodule: LightningDataModule) -> Iterator[None]:
    """Lets a user's DataModule ask torch for its rank outside the Trainer's calls, as a DistributedSampler does.

    Ranks that each run the script are started now, and the Trainer goes on with them. Any other process is alone.
    """
    if trainer.strategy.launcher is not None and lightning_internals.script_processes(trainer) is not None:
        trainer.strategy.launcher.launch(trainer.strategy.setup_environment)
        lightning_internals.skip_process_group_teardown()
        yield
    elif is_shipped(datamodule) or not dist.is_available() or dist.is_initialized():
        yield
    else:
        with TemporaryDirectory() as folder, variables(WORLD_SIZE="1", RANK="0"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*sync_dist=True")  # Lightning takes any group for several ranks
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
        children = lightning_internals.script_processes(trainer)  # None under ddp_spawn, which reports errors itself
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
