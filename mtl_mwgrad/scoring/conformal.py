"""Split conformal prediction: intervals and sets of classes from the nonconformity of held-out labels.

A label's nonconformity says how badly it fits the model's outputs. A region, which is an interval or a set of classes,
holds all labels whose nonconformity is at most a quantile of that of the validation labels.
"""

import math
import warnings
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import TypedDict, TypeGuard

import torch
from torch import Tensor

from mtl_mwgrad.checks import listed, quoted, suggestion
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.scoreboard import Scored
from mtl_mwgrad.scoring.task_metric import computed
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.metrics import Collected
from mtl_mwgrad.tasks.shipped import Region, ShippedTask
from mtl_mwgrad.tasks.task import Task

#: A calibration keeps at most this many labels, drawn at random. They fix a coverage to about 0.1%.
MOST_SCORES = 2**16

_CURE = "Use a run's best.ckpt, or calibrate with Trainer().validate(model, loader) on rows that it was not trained on."


class Calibration(TypedDict):
    """What a validation pass has measured, as a checkpoint stores it."""

    #: Per task, its labels' nonconformity (n, columns). Each column is sorted, with NaN for the missing labels last.
    scores: dict[str, Tensor]
    #: Per task whose labels' classes are known, the class behind each of those scores, or -1 beside a NaN.
    classes: dict[str, Tensor]
    #: The `fingerprint` of the networks that were calibrated.
    fingerprint: int


class Calibrator:
    """Collects the nonconformity of one pass over the validation data. Each label counts once, whatever its weight."""

    def __init__(self, ensemble: Ensemble, device: torch.device, ranks: Ranks) -> None:
        self.ensemble = ensemble
        self.ranks = ranks
        self.fingerprint = fingerprint(ensemble)
        self._generator = torch.Generator().manual_seed(0)
        #: By the place of each group that has regions: its labels' nonconformity and class, in pairs.
        self._collected: dict[int, Collected] = {}
        for place, group in enumerate(ensemble.groups):
            if has_regions(group.task):
                self._collected[place] = Collected(group.task.num_columns, 2).to(device)

    def update(self, batch: Scored) -> None:
        for place, outputs, labels in batch.groups:
            task = self.ensemble.groups[place].task
            if not has_regions(task):
                continue
            nonconformity = task.nonconformity(outputs, labels.targets).float()
            classes = classes_of(task, labels.targets, nonconformity).float()
            pairs = torch.stack([nonconformity, classes], -1)
            labelled = labels.labelled
            if task.is_dense:
                pairs, labelled = self._one_pixel_each(pairs, labelled)
            self._collected[place].update(pairs, labelled)

    def compute(self) -> Calibration:
        """Every rank must call it."""
        calibration = Calibration(scores={}, classes={}, fingerprint=self.fingerprint)
        for place, collected in self._collected.items():
            group = self.ensemble.groups[place]
            pairs, _ = computed(collected, self.ranks)
            nonconformity, classes = pairs.cpu().float().unbind(2)
            if len(nonconformity) > MOST_SCORES:
                draws = torch.rand(nonconformity.shape, generator=torch.Generator().manual_seed(0))
                kept = (draws + nonconformity.isnan()).topk(MOST_SCORES, 0, largest=False).indices  # labelled first
                nonconformity = nonconformity.gather(0, kept)
                classes = classes.gather(0, kept)
            ordered, order = nonconformity.sort(0)
            calibration["scores"].update(zip(group.names, ordered.tensor_split(len(group), 1), strict=True))
            if isinstance(group.task, Classification):
                classes = classes.gather(0, order).nan_to_num(-1).int()
                calibration["classes"].update(zip(group.names, classes.tensor_split(len(group), 1), strict=True))
        return calibration

    def _one_pixel_each(self, pairs: Tensor, labelled: Tensor) -> tuple[Tensor, Tensor]:
        """Images are exchangeable and their pixels are not. So each image gives one labelled pixel, at random."""
        draws = torch.rand(labelled.shape, generator=self._generator).to(labelled.device)
        picks = (draws + labelled).flatten(1).argmax(1, keepdim=True)
        picked_pairs = pairs.flatten(1, -2).gather(1, picks[..., None].expand(-1, -1, 2))
        return picked_pairs, labelled.flatten(1).gather(1, picks)


def has_regions(task: Task) -> TypeGuard[ShippedTask]:
    """Whether the task has intervals or sets. With its own `predict` it has none, as its outputs may mean anything."""
    return isinstance(task, ShippedTask) and task.has_default_prediction


def regions_within(
    limits: Mapping[str, Tensor], tasks: Mapping[str, Task], outputs: Mapping[str, Tensor]
) -> dict[str, Region]:
    """The region of each task that `calibrated_limits` has given `limits` for, from its `outputs` (m, B, ...)."""
    regions = {}
    for name, limit in limits.items():
        task = tasks[name]
        if has_regions(task):
            regions[name] = task.region(outputs[name], limit.to(outputs[name].device))
    return regions


def calibrated_limits(
    ensemble: Ensemble,
    calibration: Calibration | None,
    coverage: float,
    names: Collection[str] | None,
    per_class: bool = False,
) -> dict[str, Tensor]:
    """Per task, the most nonconformity that its regions admit: (columns,), or (columns, C) for each class."""
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must be above 0 and below 1, such as 0.9, not {coverage}.")
    wanted = _wanted_tasks(ensemble, names)
    if calibration is None:
        raise ValueError(f"The model has no calibration, as it was never validated. {_CURE}")
    if calibration["fingerprint"] != fingerprint(ensemble):
        raise ValueError(f"The model has changed since it was last validated, so its calibration is void. {_CURE}")

    no_labels = torch.empty(0, 1)  # for a task that had its own `predict` when the model was validated
    scores = {name: calibration["scores"].get(name, no_labels) for name in wanted}
    limits = {name: quantiles(ordered, coverage) for name, ordered in scores.items()}
    short = [name for name, limit in limits.items() if limit.isnan().any()]
    if short:
        fewest = min(int((~scores[name].isnan()).sum(0).min()) for name in short)
        raise ValueError(
            f"A coverage of {coverage} needs {_labels_needed(coverage):,} validation labels, and the task "
            f"{quoted(short)} has as few as {fewest}. Lower the coverage, validate on more rows, or ask for the other "
            "`tasks` alone."
        )
    if per_class:
        with_classes = {name: task for name, task in wanted.items() if isinstance(task, Classification)}
        limits |= _limits_per_class(with_classes, calibration, coverage)
    return limits


def quantiles(ordered: Tensor, coverage: float) -> Tensor:
    """Per column of sorted values, the ⌈(n + 1) coverage⌉-th smallest of its n, or NaN if n is too small for that."""
    share = _exact(coverage)
    counts = (~ordered.isnan()).sum(0).tolist()
    places = [math.ceil((count + 1) * share) - 1 for count in counts]
    padded = torch.cat([ordered, ordered.new_full((1, len(counts)), torch.nan)])
    return padded.gather(0, torch.tensor([places]))[0]


def _wanted_tasks(ensemble: Ensemble, names: Collection[str] | None) -> dict[str, ShippedTask]:
    """The tasks that are asked for by `names`, or else all that have regions and whose heads have learnt."""
    known = {name: task for name, task in ensemble.tasks.items() if has_regions(task)}
    if not known:
        raise ValueError("Only the shipped kinds of task have intervals, and this model has none of those.")
    unknown = [name for name in names or () if name not in known]
    if unknown:
        raise ValueError(f"There is no task {unknown[0]!r} with intervals.{suggestion(unknown[0], known)}")
    return {name: known[name] for name in ensemble.answering(names) if name in known}


def _limits_per_class(
    tasks: Mapping[str, Classification], calibration: Calibration, coverage: float
) -> dict[str, Tensor]:
    """A class with too few labels has no limit: only a place in every set can promise its coverage."""
    if any(name not in calibration["classes"] for name in tasks):
        raise ValueError(
            "The model's calibration does not say which class each validation label had, and per_class needs that. "
            "Leave per_class out, or calibrate again: Trainer().validate(model, datamodule), and then that trainer's "
            "save_checkpoint."
        )
    limits = {}
    rare = []
    for name, task in tasks.items():
        classes = calibration["classes"][name]
        of_classes = []
        for index in range(task.num_classes):
            scores = calibration["scores"][name].masked_fill(classes != index, torch.nan)
            of_classes.append(quantiles(scores.sort(0).values, coverage))
        found = torch.stack(of_classes, 1)
        limits[name] = found.masked_fill(found.isnan(), torch.inf)
        for column, index in found.isnan().nonzero().tolist():
            rare.append(f"{task.class_name(column, index)!r} of {name!r} has {(classes[:, column] == index).sum()}")
    if rare:
        warnings.warn(
            f"A coverage of {coverage} for a class needs {_labels_needed(coverage):,} validation labels of it, and "
            f"{listed(rare, 20)}. Such a class is in every set. For smaller sets, lower the coverage or "
            "validate on more rows.",
            stacklevel=1,
        )
    return limits


def classes_of(task: ShippedTask, targets: Tensor, like: Tensor) -> Tensor:
    """Each label's class, in the shape of `like` (B, *E). Numbers are all of class 0."""
    if isinstance(task, Classification):
        return task.hard_labels(targets).reshape(like.shape)
    return torch.zeros_like(like, dtype=torch.long)


def fingerprint(ensemble: Ensemble) -> int:
    """The sum of the networks' bits, which is the same on any device and in any order, sharded or not."""
    whole = []
    shards = []
    for network in [part for part in ensemble.networks() if part is not ensemble.trunks]:
        for parameter in network.parameters():
            if hasattr(parameter, "to_local"):  # a DTensor, whose module is slow to import
                shards.append(parameter.to_local())
            else:
                whole.append(parameter)
    total = sum(ensemble.share.gather(int(_bits(list(ensemble.trunks.parameters()))))) + int(_bits(whole))
    if shards:
        total += int(Ranks(torch.distributed.get_world_size()).sum(_bits(shards)))
    return total


def _bits(tensors: Collection[Tensor]) -> Tensor:
    sums = [tensor.detach().float().view(torch.int32).sum() for tensor in tensors]
    return torch.stack(sums).sum() if sums else torch.tensor(0)


def _exact(coverage: float) -> Fraction:
    return Fraction(coverage).limit_denominator(10**9)  # 0.9 × 10 must not round up to 10


def _labels_needed(coverage: float) -> int:
    return math.ceil(_exact(coverage) / (1 - _exact(coverage)))
