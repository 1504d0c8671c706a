"""Noticing that a resumed fit has other validation rows than before, so that its earlier best score is void."""

import logging
import math
from collections.abc import Collection
from typing import cast

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.scoring.conformal import Calibration
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.structures import tensors_in
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from mtl_mwgrad.training.optimisers.optimization import Optimization

log = logging.getLogger(__name__)

#: Sums over the validation rows, by their names. Each list has one sum per task, in the order of the tasks' names.
Sums = dict[str, list[float]]
#: How far each sum may be off, as a share of its terms' norm. A pretrained encoder's last digits depend on the batch.
_TOLERANCES = {"rows": 0.0, "inputs": 2e-5, "labels": 1e-6, "pairs": 1e-6}


class RowSums:
    """Sums over one pass, which depend neither on the order of the rows nor on their batches or ranks.

    For each task they count the rows, and sum the inputs, the labels, and the pairs of inputs and labels. A hash would
    let someone try out labels against the checkpoint, whereas a sum does not say whose label is whose.
    """

    def __init__(self, tasks: Collection[str], device: torch.device) -> None:
        self._places = {name: place for place, name in enumerate(sorted(tasks))}
        #: The sums of the terms, and those of their squares.
        self._sums = torch.zeros(2, len(_TOLERANCES), len(tasks), dtype=widest_float(device), device=device)

    def update(self, part: Part) -> None:
        inputs_by_rows: dict[int, Tensor] = {}  # the tasks may differ in their numbers of rows
        for name, labels in part.targets.items():
            if name not in self._places or not isinstance(labels, Tensor) or not labels.ndim or not len(labels):
                continue
            rows = len(labels)
            if rows not in inputs_by_rows:
                inputs_by_rows[rows] = self._of_inputs(part, rows)
            inputs = inputs_by_rows[rows]
            values = self._per_row(labels)
            signs = (8 * inputs).sin().sign()  # with these, labels that have changed places give another sum
            terms = torch.stack([torch.ones_like(inputs), inputs, values, signs * values])
            self._sums[:, :, self._places[name]] += torch.stack([terms.sum(1), terms.square().sum(1)])

    def compute(self, ranks: Ranks) -> tuple[Sums, Sums]:
        """The sums, and how far each may be off."""
        totals, squares = ranks.sum(self._sums).cpu()
        sums = {}
        margins = {}
        for place, (name, tolerance) in enumerate(_TOLERANCES.items()):
            sums[name] = totals[place].tolist()
            margins[name] = (squares[place].sqrt() * tolerance).tolist()
        return sums, margins

    def _of_inputs(self, part: Part, rows: int) -> Tensor:
        """One number for each row, from all tensors among the inputs and the weights that have so many rows."""
        total = self._sums.new_zeros(rows)
        for tensor in tensors_in([part.inputs, part.weights]):
            if tensor.layout != torch.strided or tensor.is_nested or tensor.shape[:1] != (rows,):
                continue
            if tensor.dtype in (torch.int32, torch.int64):
                tensor = tensor.clamp(min=0)  # tokens are padded with -1, to a length that depends on the batch
            total += self._per_row(tensor)
        return total

    def _per_row(self, tensor: Tensor) -> Tensor:
        """One number for each row. Zeros at the row's end do not change it."""
        if tensor.is_complex():
            tensor = tensor.abs()
        values = tensor.reshape(len(tensor), tensor[0].numel())
        values = values.to(self._sums.device, torch.float32).nan_to_num(math.pi).asinh()
        places = torch.arange(1, values.shape[1] + 1, dtype=self._sums.dtype, device=values.device)
        factors = (places.cos() / places.sqrt()).float()
        return (values * factors).sum(1, dtype=self._sums.dtype)


class ValidationRows:
    """Remembers which rows the best score so far was measured on, by the `sums` that a checkpoint stores.

    The first validation of a fit compares its rows with those. The second finds the sums that change from pass to
    pass, as under a random augmentation, and forgets them, since they would say nothing about a resumed fit.
    """

    def __init__(self, sums: Sums | None = None) -> None:
        self.sums = sums or {}
        self._passes = 0

    def is_watching(self, trainer: Trainer) -> bool:
        """Whether the pass that begins must sum up its rows."""
        return trainer.state.fn == "fit" and not trainer.sanity_checking and self._passes < 2

    def end(self, trainer: Trainer, rows: RowSums, calibration: Calibration | None) -> None:
        """Call it before any callback or schedule sees the pass's figures."""
        sums, margins = rows.compute(Ranks(trainer.world_size))
        by_task = {} if calibration is None else calibration["scores"]
        sums["calibrated"] = [float(scores.isfinite().sum()) for _, scores in sorted(by_task.items())]
        margins["calibrated"] = [0.0 for _ in sums["calibrated"]]
        changed = {name for name, then in self.sums.items() if _differ(then, sums[name], margins[name])}
        self._passes += 1
        if self._passes == 2:
            self._forget(changed)
            return
        if changed:
            had_score = _drop_best_scores(trainer)
            if had_score and trainer.is_global_zero:
                log.warning("The validation data has changed since the checkpoint, so the best score starts anew.")
        if changed or "rows" not in self.sums:
            self.sums = sums

    def _forget(self, names: set[str]) -> None:
        if names:
            names = names | {"pairs"}  # it depends on all the others, and may have stayed the same by chance
        self.sums = {name: values for name, values in self.sums.items() if name not in names}


def _differ(then: list[float], now: list[float], margins: list[float]) -> bool:
    if len(then) != len(now):
        return True
    return any(abs(old - new) > margin for old, new, margin in zip(then, now, margins, strict=True))


def _drop_best_scores(trainer: Trainer) -> bool:
    """Reset each callback and schedule that follows a figure of the validation. Return whether any had a score."""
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
            callback.best_model_score = _worst(callback.mode)
            callback.kth_value = _worst(callback.mode)
    optimization = cast(Optimization, trainer.lightning_module.optimization)
    for config in trainer.lr_scheduler_configs:
        schedule = config.scheduler
        follows_validation = optimization.waits_for_validation(schedule) or is_validated(config.monitor)
        if isinstance(schedule, ReduceLROnPlateau) and follows_validation:
            had_score |= math.isfinite(schedule.best)
            schedule.best = schedule.mode_worse
            schedule.num_bad_epochs = 0
    return had_score


def _worst(mode: str) -> Tensor:
    return torch.tensor(math.inf if mode == "min" else -math.inf)
