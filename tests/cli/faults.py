"""Callbacks that go wrong at a chosen batch, which the environment names so that the settings stay the same."""

import os
import signal
import subprocess
import time
from pathlib import Path

from lightning.pytorch import Callback


class Fault(Callback):
    """FAULT is KIND@BATCH, or KIND@validation. A signal's name that ends in `*` goes to the whole process group."""

    def on_train_batch_end(self, trainer, model, outputs, batch, batch_idx):
        self._strike(trainer, model, str(trainer.current_epoch * trainer.num_training_batches + batch_idx))

    def on_validation_batch_end(self, trainer, model, outputs, batch, batch_idx, dataloader_idx=0):
        if not trainer.sanity_checking and batch_idx == 0:
            self._strike(trainer, model, "validation")

    def _strike(self, trainer, model, now):
        kind, _, at = os.environ.get("FAULT", "").partition("@")
        if at != now:
            return
        if kind == "nan":
            model.ensemble.heads[0].module.bias.data[0, 1].fill_(float("nan"))
        elif kind == "error":
            if trainer.is_global_zero:
                raise ValueError("The first rank's own trouble.")
            time.sleep(300)  # like a rank that waits in an NCCL collective
        elif kind.endswith("*"):
            assert os.getpgrp() == os.getpid(), "only in a process group that the test made"
            subprocess.run(["sh", "-c", f"kill -s {kind[3:-1]} 0"])  # from another process, as a scheduler's comes
            time.sleep(0.2)  # for a worker's death to be noticed
        elif trainer.is_global_zero:
            os.kill(os.getpid(), getattr(signal, kind))


class WriteSeed(Callback):
    def on_train_start(self, trainer, model):
        Path(f"seed_{trainer.global_rank}").write_text(os.environ["PL_GLOBAL_SEED"])
