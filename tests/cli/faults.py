"""Callbacks that go wrong at a chosen batch, which the environment names so that the settings stay the same."""

import os
import signal

from lightning.pytorch import Callback


class Fault(Callback):
    def on_train_batch_end(self, trainer, model, outputs, batch, batch_idx):
        kind, _, at = os.environ.get("FAULT", "").partition("@")
        if at != str(trainer.current_epoch * trainer.num_training_batches + batch_idx):
            return
        if kind == "nan":
            model.ensemble.heads[1][0].bias.data.fill_(float("nan"))
        elif trainer.is_global_zero:
            os.kill(os.getpid(), getattr(signal, kind))
