"""Short fits of a table's candidate settings, which are scored on held-out rows.

The fits are seeded alike in every run, so that seeds and methods are compared on the same networks.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from mtl_mwgrad.data.loaders import TensorRows, seeded
from mtl_mwgrad.scoring.scoreboard import Scoreboard, scored
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ensemble.bare import BareStep
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tables import components
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.recipes import presets, screening
from mtl_mwgrad.tables.recipes.settings import Picks, build_model
from mtl_mwgrad.tables.recipes.table import Table
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training.module import MWGraDModule

STEPS = 200
BATCH_SIZE = 128
MOST_HELD_OUT = 8000
#: With fewer validation rows, the training rows are cross-validated until `ENOUGH_HELD_OUT` have been scored.
FEWEST_VALIDATION_ROWS = 100
ENOUGH_HELD_OUT = 200
FOLDS = 3
#: Up to this many training rows a table is small, and a fit has half the steps and two particles.
SMALL_TABLE = 2000
#: Of a table with more cells, the trial takes random rows: twice as many as a fit sees.
MOST_CELLS = 2**25
#: A lead is a difference between logarithms of losses. This is the lead of a candidate that halves the loss.
HALF_THE_LOSS = math.log(2)


class Fold(NamedTuple):
    train: TensorRows
    held_out: TensorRows


class Losses(NamedTuple):
    """The logarithms of a candidate's losses on the held-out rows, one for each task that has labels there."""

    names: list[str]
    typical: Tensor  # the NLL of classes, or the squared mean absolute error, which outliers move little
    squared: Tensor  # the NLL of classes, or the mean squared error
    labels: int

    def leads_over(self, other: "Losses") -> Tensor:
        """Per task, how much lower these losses are than the `other` ones.

        Both kinds of loss count: the typical one alone would give up a long tail, and the squared one is noisy.
        """
        return (other.typical + other.squared - self.typical - self.squared) / 2

    def lead_over(self, other: "Losses") -> float:
        """The mean lead over the tasks. Each lead is capped, as the loss of separable classes falls without bound."""
        return float(self.leads_over(other).clamp(-HALF_THE_LOSS, HALF_THE_LOSS).mean())

    @property
    def standard_error(self) -> float:
        """A rough standard error of a lead."""
        return self.labels**-0.5


class Trial:
    """Fits candidates on the CPU and without a Trainer, which would start the job's other ranks."""

    def __init__(self, data: Table) -> None:
        self.data = data
        self.train = _rows(data, "train")
        self.is_small = len(self.train) <= SMALL_TABLE
        validation = _rows(data, "val")
        # Random folds would mix the rows of one group or one time, which validation keeps apart.
        can_shuffle = data.group_column is None and data.time_column is None and len(self.train) >= 4 * FOLDS
        self.cross_validates = can_shuffle and self._labelled_rows(validation) < FEWEST_VALIDATION_ROWS
        folds = _cross_validation(self.train) if self.cross_validates else [Fold(self.train, validation)]
        self.folds = [fold for fold in folds if self._labelled_rows(fold.train) and self._labelled_rows(fold.held_out)]
        self._measured: dict[str, Losses] = {}
        self._screened: dict[TensorRows, list[float]] = {}

    def __str__(self) -> str:
        return f"In a trial on {'held-out training' if self.cross_validates else 'the validation'} rows"

    def losses(self, picks: Picks) -> Losses:
        """The losses of a candidate, which is fitted only the first time that it is asked for."""
        if picks.name == "precise":  # in a fit of fixed length it is the same as plain
            picks = picks._replace(name="plain")
        if repr(picks) not in self._measured:
            self._measured[repr(picks)] = self._measure(picks)
        return self._measured[repr(picks)]

    def targets_as_numbers(self, rows: TensorRows) -> Tensor:
        """All targets side by side, (B, columns)."""
        targets = rows.targets
        return torch.cat([_as_numbers(task, targets[name]) for name, task in self.data.tasks.items()], 1)

    def input_scales(self, rows: TensorRows) -> list[float]:
        """The screening's scale for each input, in three digits. The same rows are screened only once."""
        if rows not in self._screened:
            scales = screening.input_scales(self.data.encoder(rows.inputs), self.targets_as_numbers(rows))
            self._screened[rows] = [float(f"{scale:.3g}") for scale in scales.tolist()]
        return self._screened[rows]

    def _measure(self, picks: Picks) -> Losses:
        board = None
        for fold in self.folds:
            if picks.input_scales:  # scales from a screening that had seen the held-out rows would flatter themselves
                picks = picks._replace(input_scales=self.input_scales(fold.train))
            model = self._fit(picks, fold.train)
            if board is None:  # all folds have the same tasks, so one scoreboard can pool their rows
                board = Scoreboard(model.ensemble, torch.device("cpu"), Ranks(), only=("mae", "rmse", "nll"))
            with torch.no_grad():
                for rows in torch.randperm(len(fold.held_out))[:MOST_HELD_OUT].split(512):
                    board.update(scored(model.ensemble, Part(*fold.held_out.batch(rows, 0))))
        assert board is not None
        _, figures = board.compute()
        return _as_losses(figures)

    def _fit(self, picks: Picks, train: TensorRows) -> MWGraDModule:
        torch.default_generator.manual_seed(0)
        model = self._model(picks, train)
        steps = STEPS // 2 if self.is_small else STEPS
        step = BareStep(
            model.ensemble,
            model.flow,
            model.head_estimator,
            model.kernel_space,
            model.gram_space,
            model.update_weights_every,
        )
        # Every preset has Muon and a schedule, which take these further arguments.
        make_optimizer = cast(Callable[..., Optimizer], model.optimization.optimizer)
        make_schedule = cast(Callable[..., LRScheduler], model.optimization.scheduler)
        optimizer = make_optimizer(model.parameters(), fused=True)
        schedule = make_schedule(optimizer, total_steps=steps)
        with torch.enable_grad():
            for index, rows in enumerate(islice(_endless_batches(len(train)), steps)):
                for parameter, direction in step(train.batch(rows, 0), Position(index)).directions:
                    parameter.grad = direction.contiguous()
                optimizer.step()
                schedule.step()
        return model.eval()

    def _model(self, picks: Picks, train: TensorRows) -> MWGraDModule:
        config = presets.settings(self.data, picks, BATCH_SIZE).model
        if self.is_small:
            config["num_particles"] = 2
        encoder = self.data.encoder
        if picks.components:
            scaled = encoder.scaled(components.some(train.inputs, len(encoder.numeric)))
            projection = components.projection(scaled, picks.components)
            encoder = TableEncoder.of(replace(encoder.schema, components=projection))
        model = build_model(config, self._tasks(picks.log_targets), encoder, {})
        model.ensemble.encoder = encoder
        return model

    def _tasks(self, log_targets: Collection[str]) -> dict[str, Task]:
        tasks = dict(self.data.tasks)
        for column in self.data.schema.targets:
            if isinstance(column, NumberTarget) and column.name in log_targets:
                labels = self.train.targets[column.name].numpy()
                tasks[column.name] = column.scaled_to(labels, logarithmic=True).task()
        return tasks

    def _labelled_rows(self, rows: TensorRows) -> int:
        """The number of rows that have a label of some task, and a weight above zero."""
        if not len(rows):
            return 0
        targets = rows.targets
        per_task = [task.labelled(targets[name]) for name, task in self.data.tasks.items()]
        is_labelled = torch.stack(per_task).any(0)
        if rows.weights is not None:
            is_labelled &= rows.weights > 0
        return int(is_labelled.sum())


def _rows(data: Table, split: str) -> TensorRows:
    """The trial's own copy of the rows that it uses."""
    # Rows stream from disk only while an encoder is fine-tuned, and that recipe needs no trial.
    rows = cast(TensorRows, data.dataset(split))
    if len(rows) * data.schema.row_size > MOST_CELLS:
        chosen = torch.randperm(len(rows), generator=seeded(0))[: 2 * STEPS * BATCH_SIZE]
        rows = rows.subset(chosen.sort().values)
    return TensorRows(rows.inputs, rows.targets, rows.weights)


def _cross_validation(rows: TensorRows) -> list[Fold]:
    """The first of `FOLDS` folds, as many as it takes to hold out enough rows."""
    fold_of_row = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0)) % FOLDS
    needed = min(math.ceil(ENOUGH_HELD_OUT * FOLDS / len(rows)), FOLDS)
    places = torch.arange(len(rows))
    folds = []
    for fold in range(needed):
        is_held_out = fold_of_row == fold
        folds.append(Fold(rows.subset(places[~is_held_out]), rows.subset(places[is_held_out])))
    return folds


def _endless_batches(rows: int) -> Iterator[Tensor]:
    """The row numbers of full batches, shuffled anew for each pass over the rows."""
    size = min(rows, BATCH_SIZE)
    while True:
        yield from torch.randperm(rows).unfold(0, size, size)


def _as_losses(figures_per_task: dict[str, dict[str, Any]]) -> Losses:
    labelled = {name: figures for name, figures in figures_per_task.items() if figures["labels"]}
    pairs = []
    for figures in labelled.values():
        if "mae" in figures:
            pairs.append([figures["mae"] ** 2, figures["rmse"] ** 2])
        else:
            pairs.append([figures["nll"], figures["nll"]])
    typical, squared = torch.tensor(pairs, dtype=torch.float64).clamp(min=1e-300).log().T
    return Losses(list(labelled), typical, squared, sum(figures["labels"] for figures in labelled.values()))


def _as_numbers(task: Task, labels: Tensor) -> Tensor:
    """A task's labels as (B, columns), with NaN for a missing label. Classes are one-hot."""
    if labels.is_floating_point() or not isinstance(task, Classification):
        return labels.double().reshape(len(labels), -1)
    indicators = F.one_hot(labels.clamp(min=0), task.num_classes).double()
    if task.num_classes == 2:  # one column says all
        indicators = indicators[:, 1:]
    return indicators.masked_fill(~task.labelled(labels)[:, None], torch.nan)
