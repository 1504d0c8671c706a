"""Picks a table's recipe, its targets' scales and its inputs' scales, by short fits that are scored on held-out rows.

The fits are seeded alike in every run, so that seeds and methods are compared on the same networks.
"""

import logging
import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import chain, count, islice
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn import functional as F

from mtl_mwgrad.checks import listed
from mtl_mwgrad.data.loaders import TensorRows, seeded
from mtl_mwgrad.scoring.scoreboard import Scoreboard, scored
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.step.step import Position
from mtl_mwgrad.tables import components
from mtl_mwgrad.tables.columns.id import Id
from mtl_mwgrad.tables.columns.number_target import NumberTarget
from mtl_mwgrad.tables.encoder import TableEncoder
from mtl_mwgrad.tables.recipes import finetune, presets, screening
from mtl_mwgrad.tables.recipes.presets import Picks, TableData
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.task import Task
from mtl_mwgrad.training.fit import step_of
from mtl_mwgrad.training.forking import in_children
from mtl_mwgrad.training.module import MWGraDModule

log = logging.getLogger(__name__)

STEPS, BATCH_SIZE, MOST_HELD_OUT = 200, 128, 8000
#: With fewer validation rows, the training rows are cross-validated until `ENOUGH_HELD_OUT` have been scored.
FEWEST_VALIDATION_ROWS, FOLDS, ENOUGH_HELD_OUT = 100, 3, 200
#: Up to this many training rows a table is small: `smooth` is tried too, and a fit has half the steps and 2 particles.
SMALL_TABLE = 2000
#: Where doing without dropout halves most tasks' loss, there is little noise to overfit, and a long run pays.
PRECISE_LEAD = math.log(2)
#: Scales for the inputs are tried if a table has this many inputs, and the screening singles out a quarter or fewer.
WIDE_TABLE, USEFUL_SHARE = 16, 0.25
#: Of a table with more cells, the trial takes random rows: twice as many as a fit sees.
MOST_CELLS = 2**25


class Fold(NamedTuple):
    train: TensorRows
    held_out: TensorRows


class Losses(NamedTuple):
    """A candidate's logarithmic losses on the held-out rows, one for each task that has labels there."""

    names: list[str]
    typical: Tensor  # the NLL of classes, or the squared mean absolute error, which outliers move little
    squared: Tensor  # the NLL of classes, or the mean squared error
    labels: int

    def leads_over(self, other: "Losses") -> Tensor:
        """Per task. Both losses count: the typical one alone would give up a long tail, and the other is noisy."""
        return (other.typical + other.squared - self.typical - self.squared) / 2

    def lead_over(self, other: "Losses") -> float:
        """The mean over the tasks. Each lead is capped, as the loss of separable classes falls without bound."""
        return float(self.leads_over(other).clamp(-PRECISE_LEAD, PRECISE_LEAD).mean())

    @property
    def standard_error(self) -> float:
        """Of a lead, roughly."""
        return self.labels**-0.5


def rows_for_trial(data: TableData, split: str) -> TensorRows:
    # Rows stream from disk only while an encoder is fine-tuned, and that recipe needs no trial.
    rows = cast(TensorRows, data.dataset(split))
    if len(rows) * data.schema.row_size <= MOST_CELLS:
        return rows
    return rows.subset(torch.randperm(len(rows), generator=seeded(0))[: 2 * STEPS * BATCH_SIZE].sort().values)


def is_needed(data: TableData, name: str) -> bool:
    presets.table_encoder(data, name)
    if name in finetune.RECIPES or data.schema.finetuned:
        return False
    return name == "auto" or (data.log_targets is None and bool(data.long_tailed_targets))


def pick(data: TableData, name: str = "auto") -> Picks:
    """Decides what is open: with `auto` the recipe and the inputs' scales, and `log_targets` if that is None."""
    log_targets = list(data.log_targets or [])
    if not is_needed(data, name):
        if data.schema.finetuned and name not in ("auto", *finetune.RECIPES):
            raise ValueError(f"This table's encoder is trained too, which the recipe {name} cannot do. Leave it out.")
        return Picks("finetune" if name == "auto" else name, log_targets)
    trial, long_tailed = Trial(data), data.long_tailed_targets if data.log_targets is None else []
    if not trial.folds:
        log.info("There are too few labels for a trial, so the cautious settings are taken.")
        return Picks("noisy" if name == "auto" else name, log_targets)
    return in_children(partial(_tried, trial, name, long_tailed, log_targets), hides_gpus=True)[0]


def _tried(trial: "Trial", name: str, long_tailed: list[str], log_targets: list[str]) -> Picks:
    with torch.random.fork_rng(devices=[]):
        picks = _recipe_and_input_scales(trial) if name == "auto" else Picks(name, [])
        return picks._replace(log_targets=_log_targets(trial, picks, long_tailed) if long_tailed else log_targets)


def _recipe_and_input_scales(trial: "Trial") -> Picks:
    noisy, plain = trial.losses(Picks("noisy", [])), trial.losses(Picks("plain", []))
    median_lead = (noisy.typical - plain.typical).median()
    log.info("%s, the median task's loss was %.2f times as high with dropout as without.", trial, median_lead.exp())
    # Later rows drift away from the earlier ones, so a closer fit of those does not carry over.
    if median_lead > PRECISE_LEAD and trial.data.time_column is None:
        name, best = "precise", plain
    elif plain.lead_over(noisy) > 2 * noisy.standard_error:  # where chance may explain the lead, dropout is safer
        # On embeddings this means only that the fit was too short for so much dropout: they need time, not depth.
        name, best = "shallow" if trial.data.schema.embedded else "plain", plain
    else:
        name, best = "noisy", noisy
    # A sharp network overfits an id that it knows by its effects, and dropout hides the few effects. Short fits show
    # little of either.
    schema = trial.data.schema
    has_ids = not schema.embedded and any(isinstance(column, Id) and not column.beside for column in schema.inputs)
    if trial.is_small or has_ids:
        smooth = trial.losses(Picks("smooth", []))
        if smooth.lead_over(best) > best.standard_error * (-2 if has_ids else 1):
            name, best = "smooth", smooth

    if picks := _with_components(trial, name, best):
        return picks
    if trial.data.encoder.trunk_arguments["in_features"] < WIDE_TABLE:
        return Picks(name, [])
    scales = trial.input_scales(trial.train)
    useful = screening.effective_count(torch.tensor(scales))
    # Dropout would often drop one of the few inputs that matter.
    without_dropout = name if name != "noisy" else "smooth" if trial.is_small else "plain"
    margin = _margin(name, 2 * best.standard_error)
    scaled = Picks(without_dropout, [], scales)
    if useful <= USEFUL_SHARE * len(scales) and trial.losses(scaled).lead_over(best) > margin:
        log.info("About %.0f of the %s inputs carry the signal, so the others are scaled down.", useful, len(scales))
        return scaled
    return Picks(name, [])


def _with_components(trial: "Trial", name: str, best: Losses) -> Picks | None:
    """A linear model proposes how many principal components to take. A network may do better with fewer."""
    data = trial.data
    if data.components is not None or not data.fits_inputs or data.schema.embedded:
        return None
    most = components.best_count(data.encoder.scaled(trial.train.inputs), trial.targets_as_numbers(trial.train))
    name, counts = "smooth" if trial.is_small or name == "noisy" else name, sorted({most, math.ceil(most / 2)} - {0})
    leads = {count: trial.losses(Picks(name, [], None, count)).lead_over(best) for count in counts}
    count = max(leads, key=leads.__getitem__, default=0)
    # Components discard much, so the small lead of a short fit does not last.
    wins = count and leads[count] > max(2 * best.standard_error, PRECISE_LEAD / 2)
    return Picks(name, [], None, count) if wins else None


def _log_targets(trial: "Trial", picks: Picks, long_tailed: list[str]) -> list[str]:
    linear, logarithmic = (trial.losses(picks._replace(log_targets=names)) for names in ([], long_tailed))
    of_all_tasks = zip(linear.names, logarithmic.leads_over(linear).tolist(), strict=True)
    leads = {name: lead for name, lead in of_all_tasks if name in long_tailed}
    # One target's lead is noisy, so the mean lead of all long-tailed ones has half the say.
    mean_lead, margin = sum(leads.values()) / max(len(leads), 1), _margin(picks.name, linear.standard_error)
    chosen = [name for name, lead in leads.items() if (lead + mean_lead) / 2 > margin]
    if chosen:
        log.info("These long-tailed targets did better on a logarithmic scale, and are learnt so: %s.", listed(chosen))
    return chosen


def _margin(name: str, chance: float) -> float:
    """The lead that other scales need. A precise run is long enough to make up for much of a short fit's lead."""
    return max(chance, PRECISE_LEAD / 2) if name == "precise" else chance


class Trial:
    """Fits candidates on the host and without a Trainer, which would start the job's other ranks."""

    def __init__(self, data: TableData) -> None:
        self.train, validation = (rows_for_trial(data, split) for split in ("train", "val"))
        self.data = data
        self.is_small = len(self.train) <= SMALL_TABLE
        # Random folds would mix the rows of one group or one time, which validation keeps apart.
        can_shuffle = data.group_column is None and data.time_column is None and len(self.train) >= 4 * FOLDS
        self.cross_validates = can_shuffle and self._labelled_rows(validation) < FEWEST_VALIDATION_ROWS
        folds = _cross_validation(self.train) if self.cross_validates else [Fold(self.train, validation)]
        self.folds = [fold for fold in folds if self._labelled_rows(fold.train) and self._labelled_rows(fold.held_out)]
        self._losses: dict[str, Losses] = {}

    def __str__(self) -> str:
        return f"In a trial on {'held-out training' if self.cross_validates else 'the validation'} rows"

    def losses(self, picks: Picks) -> Losses:
        picks = picks._replace(name="plain" if picks.name == "precise" else picks.name)
        if repr(picks) not in self._losses:
            self._losses[repr(picks)] = self._measure(picks)
        return self._losses[repr(picks)]

    def targets_as_numbers(self, rows: TensorRows) -> Tensor:
        return torch.cat([_as_numbers(task, rows.targets[name]) for name, task in self.data.tasks.items()], 1)

    def input_scales(self, rows: TensorRows) -> list[float]:
        scales = screening.input_scales(self.data.encoder(rows.inputs), self.targets_as_numbers(rows))
        return [float(f"{scale:.3g}") for scale in scales.tolist()]

    def _measure(self, picks: Picks) -> Losses:
        board = None
        for fold in self.folds:
            # A screening that had seen the held-out rows would flatter itself.
            model = self._fit(
                picks._replace(input_scales=picks.input_scales and self.input_scales(fold.train)), fold.train
            )
            # All folds have the same tasks, so one scoreboard can pool their rows.
            board = board or Scoreboard(model.ensemble, torch.device("cpu"), Ranks(), only=("mae", "rmse", "nll"))
            with torch.no_grad():
                for rows in torch.randperm(len(fold.held_out))[:MOST_HELD_OUT].split(512):
                    board.update(scored(model.ensemble, Part(*fold.held_out.batch(rows, 0))))
        assert board is not None
        figures = {task: found for task, found in board.compute()[1].items() if found["labels"]}
        pairs = [(f["mae"] ** 2, f["rmse"] ** 2) if "mae" in f else (f["nll"],) * 2 for f in figures.values()]
        typical, squared = torch.tensor(pairs, dtype=torch.float64).clamp(min=1e-300).log().T
        return Losses(list(figures), typical, squared, sum(found["labels"] for found in figures.values()))

    def _fit(self, picks: Picks, train: TensorRows) -> MWGraDModule:
        torch.default_generator.manual_seed(0)
        settings, steps, encoder = presets.settings(self.data, picks, BATCH_SIZE).model, STEPS, self.data.encoder
        if self.is_small:
            settings["num_particles"], steps = 2, STEPS // 2
        if picks.components:
            scaled = encoder.scaled(components.some(train.inputs, len(encoder.numeric)))
            encoder = TableEncoder.of(
                replace(encoder.schema, components=components.projection(scaled, picks.components))
            )
        model = presets.build_model(self.data, settings, encoder, tasks=self._tasks(picks.log_targets))
        model.ensemble.encoder = encoder
        step, factories = step_of(model, Ranks()), cast(Any, model.optimization)
        optimizer = factories.optimizer(model.parameters(), fused=True)
        schedule = factories.scheduler(optimizer, total_steps=steps)
        size = min(len(train), BATCH_SIZE)
        batches = chain.from_iterable(torch.randperm(len(train)).unfold(0, size, size) for _ in count())
        with torch.enable_grad():
            for index, rows in enumerate(islice(batches, steps)):
                for parameter, direction in step(train.batch(rows, 0), Position(index)).directions:
                    parameter.grad = direction.contiguous()
                optimizer.step()
                schedule.step()
        return model.eval()

    def _tasks(self, log_targets: Collection[str]) -> dict[str, Task]:
        return self.data.tasks | {
            column.name: column.scaled_to(self.train.targets[column.name].numpy(), logarithmic=True).task()
            for column in self.data.schema.targets
            if isinstance(column, NumberTarget) and column.name in log_targets
        }

    def _labelled_rows(self, rows: TensorRows) -> int:
        if not len(rows):
            return 0
        has_label = torch.stack([task.labelled(rows.targets[name]) for name, task in self.data.tasks.items()]).any(0)
        return int((has_label if rows.weights is None else has_label & (rows.weights > 0)).sum())


def _cross_validation(rows: TensorRows) -> list[Fold]:
    """The first of `FOLDS` folds, as many as it takes to hold out enough rows."""
    fold_of = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0)) % FOLDS
    needed = min(math.ceil(ENOUGH_HELD_OUT * FOLDS / len(rows)), FOLDS)
    return [
        Fold(*(rows.subset(mask.nonzero()[:, 0]) for mask in (fold_of != fold, fold_of == fold)))
        for fold in range(needed)
    ]


def _as_numbers(task: Task, labels: Tensor) -> Tensor:
    """(B, columns), with NaN for a missing label. Classes are one-hot."""
    if labels.is_floating_point() or not isinstance(task, Classification):
        return labels.double().reshape(len(labels), -1)
    indicators = F.one_hot(labels.clamp(min=0), task.num_classes).double()
    return indicators[:, int(task.num_classes == 2) :].masked_fill(~task.labelled(labels)[:, None], torch.nan)
