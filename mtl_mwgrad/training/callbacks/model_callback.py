"""The callbacks that a model brings along. They do its checks, its logs and all that surrounds its steps."""

from lightning.pytorch import Callback, LightningModule, Trainer

from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.run import Run


class ModelCallback(Callback):
    """It serves one model for one call of the Trainer, and then leaves the Trainer.

    No override in a subclass of the model can displace it, and it runs before the model's own hook of the same name.
    Lightning's `Tuner` runs without any callbacks, so the steps themselves must not depend on one.
    """

    def __init__(self, model: MethodModule, run: Run) -> None:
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
        lightning_internals.remove_callback(trainer, self)
