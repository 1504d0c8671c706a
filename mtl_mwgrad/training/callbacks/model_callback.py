"""The callbacks that a model brings along. They do its checks, its logs and all that surrounds its steps."""

from collections.abc import Sequence

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.checkpoint_hooks import CheckpointHooks
from mtl_mwgrad.training.run import Run


class ModelCallback(Callback):
    """It serves one model for one call of the Trainer, and then leaves the Trainer.

    No override in a subclass of the model can displace it, and it runs before the model's own hook of the same name.
    Lightning's `Tuner` runs without any callbacks, so the steps themselves must not depend on one.
    """

    def __init__(self, model: CheckpointHooks, run: Run) -> None:
        self.model = model
        self.run = run

    def close(self) -> None:
        """Called once the Trainer is done, whether it has finished or failed."""

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._leave(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._leave(trainer)

    def _leave(self, trainer: Trainer) -> None:
        self.close()
        others = [callback for callback in lightning_internals.callbacks(trainer, Callback) if callback is not self]
        lightning_internals.set_callbacks(trainer, others)


def attach(trainer: Trainer, callbacks: Sequence[ModelCallback]) -> None:
    """Put them behind the user's callbacks, but in front of those that save checkpoints."""
    present = lightning_internals.callbacks(trainer, Callback)
    users = [callback for callback in present if not isinstance(callback, ModelCallback | Checkpoint)]
    saving = [callback for callback in present if isinstance(callback, Checkpoint)]
    lightning_internals.set_callbacks(trainer, [*users, *callbacks, *saving])
