"""What the processes of one job do together outside the training loop: draw a seed, and end."""

import atexit
import os
import secrets
import sys

import torch.distributed as dist
from lightning.fabric.utilities.distributed import _destroy_dist_connection
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies.launchers import _SubprocessScriptLauncher

from mtl_mwgrad.cli import errors


def drawn_seed(trainer: Trainer) -> int:
    """The same on all ranks."""
    if "PL_GLOBAL_SEED" in os.environ:  # ranks that Lightning starts inherit the first one's
        return int(os.environ["PL_GLOBAL_SEED"])
    seed = secrets.randbits(32)
    environment = trainer._accelerator_connector.cluster_environment
    if trainer.world_size > 1 and environment.creates_processes_externally:
        environment.validate_settings(trainer.num_devices, trainer.num_nodes)  # else the next line waits in vain
        trainer.strategy.setup_environment()  # `fit` goes on with this process group
        atexit.unregister(_destroy_dist_connection)  # after an error it would wait for the other ranks
        return trainer.strategy.broadcast(seed)
    if trainer.num_nodes > 1:
        raise ValueError("Machines started by hand would each draw another seed. Give --seed_everything a number.")
    return seed


def part() -> None:
    """Only where all ranks arrive: under NCCL this waits for the others."""
    if dist.is_available() and dist.is_initialized():
        dist.destroy_process_group()


class EndOnError(Callback):
    """Prints one rank's error and ends its process at once, which is what makes a launcher end the others.

    The orderly way out has collectives in it, which the other ranks would never join.
    """

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        launcher = trainer.strategy.launcher  # ddp_spawn's hands the error to the parent process by itself
        shared = trainer.world_size > 1 and isinstance(launcher, _SubprocessScriptLauncher)
        if not shared or isinstance(exception, SystemExit):
            return
        interrupted = isinstance(exception, KeyboardInterrupt)
        try:
            if not interrupted:
                errors.show(exception)
            sys.stdout.flush()
            for logger in trainer.loggers:
                logger.finalize("failed")
        finally:
            for process in launcher.procs:  # type: ignore[union-attr]
                process.kill()
            os._exit(130 if interrupted else 1)
