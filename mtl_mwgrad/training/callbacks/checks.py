"""Checks on a fit. They refuse what would go wrong and warn of what would not be learnt, and change no step."""

import logging
import warnings

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from mtl_mwgrad.checks import quoted
from mtl_mwgrad.flow.priorities import FRONT_NOTE
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.callbacks.model_callback import ModelCallback
from mtl_mwgrad.training.fit import Fit
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.optimisers.optimized_parameters import require_optimized
from mtl_mwgrad.training.run import Run
from mtl_mwgrad.training.samplers import warn_of_unsharded_loaders
from mtl_mwgrad.training.unused_parameters import UnusedParameters

log = logging.getLogger(__name__)


class SettingChecks(ModelCallback):
    _has_checked = False

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        fit = self.run.fit
        if not self._has_checked and fit is not None and fit.outcome is not None:
            self._has_checked = True
            self._check_settings(trainer, fit, fit.outcome.losses.shares_features)

    def _check_settings(self, trainer: Trainer, fit: Fit, shares_features: bool) -> None:
        """This waits for the first batch, because only then are the loaders, the optimiser and the features known."""
        self.model.optimization.require_validation(trainer)
        require_optimized(self.model)
        if not trainer.is_global_zero:
            return
        if trainer.world_size > 1:
            warn_of_unsharded_loaders(lightning_internals.training_loaders(trainer))
        if self.model.flow.is_front:
            log.warning(FRONT_NOTE)
        if fit.method.gram_space == "features" and self.model.flow.reads_gradients and not shares_features:
            log.warning("The tasks share none of their features, so gradients are compared at the parameters.")


class LabelChecks(ModelCallback):
    """Warns of the tasks and the parameters of an `MWGraDModule` that do not learn."""

    def __init__(self, model: MethodModule, run: Run, ensemble: Ensemble) -> None:
        super().__init__(model, run)
        self._ensemble = ensemble
        self._unused: UnusedParameters | None = None
        #: This epoch's labels (K,), and its rows (K,) that a loss has left out. They stay on the device until its end.
        self._labels: Tensor | int = 0
        self._left_out: Tensor | int = 0
        self._saw_epoch_start = False
        #: The tasks that need no warning about their labels, or have had theirs.
        self._excused: set[str] = set()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        if batch_idx == 0:  # a fit that resumes within an epoch cannot tell which labels that epoch has had
            self._saw_epoch_start = True
        if self._unused is None and trainer.is_global_zero:
            self._unused = UnusedParameters(self._ensemble)
        if self._unused is not None:
            self._unused.start_batch()

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        fit = self.run.fit
        if fit is None or fit.outcome is None:
            return
        heads = fit.outcome.losses.heads
        if self._unused is not None:
            self._unused.end_batch(heads.labels, fit.outcome.position.ends_step)
        self._labels = self._labels + heads.labels
        self._left_out = self._left_out + heads.left_out
        self._excused |= heads.reached

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        labels = self._labels
        left_out = self._left_out
        self._labels = self._left_out = 0
        if self._saw_epoch_start and trainer.is_global_zero and isinstance(labels, Tensor):
            assert isinstance(left_out, Tensor)
            self._warn_of_labels(labels.tolist(), left_out.tolist(), trainer.current_epoch)

    def close(self) -> None:
        if self._unused is not None:
            self._unused.stop()

    def _warn_of_labels(self, labels: list[int], left_out: list[int], epoch: int) -> None:
        unlabelled = []
        for name, used, lost in zip(self.model.ensemble.objectives, labels, left_out, strict=True):
            if name in self._excused or (used and not lost):
                continue
            self._excused.add(name)
            if not used:
                unlabelled.append(name)
            if lost:
                warnings.warn(
                    f"The task {name!r} lost {lost:,} of its {used + lost:,} labelled rows in epoch {epoch}: "
                    "its loss cannot take their missing labels. Let it return a loss per entry.",
                    stacklevel=1,
                )
        if unlabelled:
            warnings.warn(
                f"The task {quoted(unlabelled)} saw no label in epoch {epoch}, and learnt nothing from it. "
                "Check its targets, or leave the task out.",
                stacklevel=1,
            )
