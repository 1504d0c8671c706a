"""Noticing that a fit goes on with other validation rows, to which its earlier scores do not compare."""

import logging
import math
from collections.abc import Collection
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from mtl_mwgrad.checkpoints.formats.format_4_validation import calibrated_counts
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.scoring.conformal import Calibration
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.structures import tensors_in
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.callbacks.keep_best import KeepBest

log = logging.getLogger(__name__)

#: By its name, a sum over the validation rows for each task.
Sums = dict[str, list[float]]
#: The share of its terms' norm by which a sum may differ. A pretrained encoder's last digits depend on the batch.
_TOLERANCES = {"rows": 0.0, "inputs": 2e-5, "labels": 1e-6, "pairs": 1e-6}


class RowSums:
    """Sums over one pass, which depend neither on the order of the rows nor on their batches or ranks.

    A hash would let someone try labels against the checkpoint. Like a score, a sum does not say whose label is whose.
    """

    def __init__(self, tasks: Collection[str], device: torch.device) -> None:
        self._places = {name: place for place, name in enumerate(sorted(tasks))}
        #: Of the terms, and of their squares.
        self._sums = torch.zeros(2, len(_TOLERANCES), len(tasks), dtype=widest_float(device), device=device)

    def update(self, part: Part) -> None:
        of_inputs: dict[int, Tensor] = {}
        for name, labels in part.targets.items():
            if name not in self._places or not isinstance(labels, Tensor) or not labels.ndim or not len(labels):
                continue
            if (rows := len(labels)) not in of_inputs:
                of_inputs[rows] = self._of_inputs(part, rows)
            inputs = of_inputs[rows]
            values = self._per_row(labels)
            halves = (8 * inputs).sin().sign()  # so that labels which have changed places count as others
            terms = torch.stack([torch.ones_like(inputs), inputs, values, halves * values])
            self._sums[:, :, self._places[name]] += torch.stack([terms.sum(1), terms.square().sum(1)])

    def compute(self, ranks: Ranks) -> tuple[Sums, Sums]:
        """The sums, and how far each may be off."""
        sums, squares = ranks.sum(self._sums).cpu()
        margins = squares.sqrt() * torch.tensor(list(_TOLERANCES.values()))[:, None]
        return dict(zip(_TOLERANCES, sums.tolist(), strict=True)), dict(zip(_TOLERANCES, margins.tolist(), strict=True))

    def _of_inputs(self, part: Part, rows: int) -> Tensor:
        total = self._sums.new_zeros(rows)
        for tensor in tensors_in([part.inputs, part.weights]):
            if tensor.layout == torch.strided and not tensor.is_nested and tensor.shape[:1] == (rows,):
                is_whole = tensor.dtype in (torch.int32, torch.int64)
                total += self._per_row(tensor.clamp(min=0) if is_whole else tensor)  # tokens are padded with -1
        return total

    def _per_row(self, tensor: Tensor) -> Tensor:
        """One number for each row, which zeros at its end do not change."""
        values = (tensor.abs() if tensor.is_complex() else tensor).reshape(len(tensor), tensor[0].numel())
        values = values.to(self._sums.device, torch.float32).nan_to_num(math.pi).asinh()
        places = torch.arange(1, values.shape[1] + 1, dtype=self._sums.dtype, device=values.device)
        return (values * (places.cos() / places.sqrt()).float()).sum(1, dtype=self._sums.dtype)


class ValidationRows:
    """What the best score so far was measured on. The first two validations of a fit look at their rows."""

    def __init__(self, sums: Sums | None = None) -> None:
        self.sums = sums or {}
        self._passes = 0

    def begin(self, trainer: Trainer, tasks: Collection[str], device: torch.device) -> RowSums | None:
        is_watched = trainer.state.fn == "fit" and not trainer.sanity_checking and self._passes < 2
        return RowSums(tasks, device) if is_watched else None

    def end(self, trainer: Trainer, rows: RowSums, calibration: Calibration) -> None:
        """Before any callback or schedule sees the pass's figures."""
        sums, margins = rows.compute(Ranks(trainer.world_size))
        sums["calibrated"] = calibrated_counts(calibration)
        changed = {name for name, then in self.sums.items() if _differ(then, sums[name], margins.get(name))}
        self._passes += 1
        if self._passes == 2:
            # What changes within a fit is random, as under an augmentation, and says nothing about a resumption.
            changed |= {"pairs"} if changed else set()
            self.sums = {name: values for name, values in self.sums.items() if name not in changed}
            return
        if changed and _drop_best_scores(trainer) and trainer.is_global_zero:
            log.warning("The validation data has changed since the checkpoint, so the best score starts anew.")
        if changed or "rows" not in self.sums:
            self.sums = sums


def _differ(then: list[float], now: list[float], margins: list[float] | None) -> bool:
    if len(then) != len(now):
        return True
    return any(abs(a - b) > margin for a, b, margin in zip(then, now, margins or [0.0] * len(now), strict=True))


def _drop_best_scores(trainer: Trainer) -> bool:
    """Of all that follows a figure of the validation. Returns whether any had a score."""
    logged = lightning_internals.logged_in_pass(trainer)

    def is_validated(monitor: str | None) -> bool:
        return monitor is not None and (monitor.startswith("val/") or monitor in logged)

    had_score = False
    for callback in lightning_internals.callbacks(trainer, object):
        if isinstance(callback, KeepBest) and is_validated(callback.monitor):
            had_score |= callback.best_loss < math.inf
            callback.best_loss = math.inf
        elif isinstance(callback, EarlyStopping) and is_validated(callback.monitor):
            had_score |= bool(callback.best_score.isfinite())
            callback.best_score = _worst(callback.mode)
            callback.wait_count = 0
        elif isinstance(callback, ModelCheckpoint) and is_validated(callback.monitor) and callback.best_k_models:
            had_score = True
            # The files stay in its list, so that it replaces them and takes their names.
            callback.best_k_models = dict.fromkeys(callback.best_k_models, _worst(callback.mode))
            callback.best_model_score = callback.kth_value = _worst(callback.mode)
    model: Any = trainer.lightning_module
    for config in trainer.lr_scheduler_configs:
        schedule = config.scheduler
        follows_validation = model.optimization.waits_for_validation(schedule) or is_validated(config.monitor)
        if isinstance(schedule, ReduceLROnPlateau) and follows_validation:
            had_score |= math.isfinite(schedule.best)
            schedule.best = schedule.mode_worse
            schedule.num_bad_epochs = 0
    return had_score


def _worst(mode: str) -> Tensor:
    return torch.tensor(math.inf if mode == "min" else -math.inf)
