"""Split conformal prediction: intervals and sets of classes from the nonconformity of held-out labels."""

import math
import warnings
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.checks import listed, quoted, suggestion
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.scoreboard import Scored
from mtl_mwgrad.scoring.task_metric import placed
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.metrics import Collected
from mtl_mwgrad.tasks.shipped import ShippedTask

#: `scores`: per task, its labels' nonconformity (n, columns), sorted, with NaN last.
#: `classes`: per task that has classes, the label behind each of those, or -1. A stored calibration may lack it.
#: `fingerprint`: of the networks that were calibrated.
Calibration = dict[str, Any]

#: Of more labels, a calibration keeps so many at random. They fix a coverage to about 0.1%.
MOST_SCORES = 2**16

_CURE = "Use a run's best.ckpt, or calibrate with Trainer().validate(model, loader) on rows that it was not trained on."


class Calibrator:
    """Collects the nonconformity of one pass over the validation data. Each label counts once, whatever its weight."""

    def __init__(self, ensemble: Ensemble, device: torch.device, ranks: Ranks) -> None:
        self.ensemble, self.fingerprint = ensemble, fingerprint(ensemble)
        self._generator = torch.Generator().manual_seed(0)
        self._collected = {
            index: placed(Collected(group.task.num_columns, 2), device, ranks)
            for index, group in enumerate(ensemble.groups)
            if has_regions(group.task)
        }

    def update(self, batch: Scored) -> None:
        for index, outputs, labels in batch.groups:
            if index not in self._collected:
                continue
            task, labelled = self.ensemble.groups[index].task, labels.labelled
            nonconformity = task.nonconformity(outputs, labels.targets).float()
            pairs = torch.stack([nonconformity, classes_of(task, labels.targets, nonconformity).float()], -1)
            if task.is_dense:  # images are exchangeable and their pixels are not, so each gives one at random
                draws = torch.rand(labelled.shape, generator=self._generator).to(labelled.device)
                picks = (draws + labelled).flatten(1).argmax(1, keepdim=True)
                pairs = pairs.flatten(1, -2).gather(1, picks[..., None].expand(-1, -1, 2))
                labelled = labelled.flatten(1).gather(1, picks)
            self._collected[index].update(pairs, labelled)

    def compute(self) -> Calibration:
        calibration: Calibration = {"scores": {}, "classes": {}, "fingerprint": self.fingerprint}
        for index, collected in self._collected.items():
            group = self.ensemble.groups[index]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that this rank had no label
                nonconformity, classes = collected.compute().cpu().float().unbind(2)
            if len(nonconformity) > MOST_SCORES:
                draws = torch.rand(nonconformity.shape, generator=torch.Generator().manual_seed(0))
                kept = (draws + nonconformity.isnan()).topk(MOST_SCORES, 0, largest=False).indices
                nonconformity, classes = nonconformity.gather(0, kept), classes.gather(0, kept)
            ordered, order = nonconformity.sort(0)
            calibration["scores"].update(zip(group.names, ordered.tensor_split(len(group), 1), strict=True))
            if isinstance(group.task, Classification):
                classes = classes.gather(0, order).nan_to_num(-1).int()
                calibration["classes"].update(zip(group.names, classes.tensor_split(len(group), 1), strict=True))
        return calibration


def regions_within(
    limits: Mapping[str, Tensor], tasks: Mapping[str, Any], outputs: Mapping[str, Tensor]
) -> dict[str, Any]:
    return {name: tasks[name].region(outputs[name], limit.to(outputs[name].device)) for name, limit in limits.items()}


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
    tasks = ensemble.tasks
    known = [name for name, task in tasks.items() if has_regions(task)]
    if not known:
        raise ValueError("Only the shipped kinds of task have intervals, and this model has none of those.")
    for name in set(names or ()) - set(known):
        raise ValueError(f"There is no task {name!r} with intervals.{suggestion(name, known)}")
    answering = ensemble.answering(names)
    wanted = [name for name in answering if name in known]
    if calibration is None:
        raise ValueError(f"The model has no calibration, as it was never validated. {_CURE}")
    if calibration["fingerprint"] != fingerprint(ensemble):
        raise ValueError(f"The model has changed since it was last validated, so its calibration is void. {_CURE}")
    ordered = {name: calibration["scores"].get(name, torch.empty(0, 1)) for name in wanted}
    limits = {name: quantiles(values, coverage) for name, values in ordered.items()}
    if short := [name for name, limit in limits.items() if limit.isnan().any()]:
        fewest = min(int((~ordered[name].isnan()).sum(0).min()) for name in short)
        raise ValueError(
            f"A coverage of {coverage} needs {_labels_needed(coverage):,} validation labels, and the task "
            f"{quoted(short)} has as few as {fewest}. Lower the coverage, validate on more rows, or ask for the other "
            "`tasks` alone."
        )
    if per_class:
        with_classes = {name: task for name in limits if isinstance(task := tasks[name], Classification)}
        limits |= _limits_per_class(with_classes, calibration, coverage)
    return limits


def quantiles(ordered: Tensor, coverage: float) -> Tensor:
    """Per column of sorted values, the ⌈(n + 1) coverage⌉-th smallest of its n, or NaN if n is too small for that."""
    share, counts = _exact(coverage), (~ordered.isnan()).sum(0).tolist()
    places = torch.tensor([[math.ceil((count + 1) * share) - 1 for count in counts]])
    return torch.cat([ordered, ordered.new_full((1, len(counts)), torch.nan)]).gather(0, places)[0]


def _limits_per_class(
    tasks: Mapping[str, Classification], calibration: Calibration, coverage: float
) -> dict[str, Tensor]:
    """A class with too few labels has no limit: only a place in every set can promise its coverage."""
    if tasks and "classes" not in calibration:
        raise ValueError(
            "The model's calibration does not say which class each validation label had, and per_class needs that. "
            "Leave per_class out, or calibrate again: Trainer().validate(model, datamodule), and then that trainer's "
            "save_checkpoint."
        )
    limits, rare = {}, []
    for name, task in tasks.items():
        ordered, classes = calibration["scores"][name], calibration["classes"][name]
        of_class = (
            ordered.masked_fill(classes != index, torch.nan).sort(0).values for index in range(task.num_classes)
        )
        found = torch.stack([quantiles(values, coverage) for values in of_class], 1)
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
    parameters = [parameter for network in ensemble.networks() for parameter in network.parameters()]
    shards = [parameter.to_local() for parameter in parameters if hasattr(parameter, "to_local")]
    own = int(_bits([parameter for parameter in parameters if not hasattr(parameter, "to_local")]))
    return own + int(Ranks(torch.distributed.get_world_size()).sum(_bits(shards))) if shards else own


def _bits(tensors: Collection[Tensor]) -> Any:
    return sum(tensor.detach().float().view(torch.int32).sum() for tensor in tensors)


def has_regions(task: Any) -> bool:
    """A subclass with its own `predict` has none, as its outputs may mean something else."""
    return isinstance(task, ShippedTask) and task.has_default_prediction


def _exact(coverage: float) -> Fraction:
    return Fraction(coverage).limit_denominator(10**9)  # 0.9 × 10 must not round up to 10


def _labels_needed(coverage: float) -> int:
    return math.ceil(_exact(coverage) / (1 - _exact(coverage)))
