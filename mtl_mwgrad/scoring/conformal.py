"""Split conformal prediction: intervals and sets of classes from the nonconformity of held-out labels."""

import math
from collections.abc import Collection
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.checks import quoted, suggestion
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.scoreboard import Scored, placed
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.tasks.metrics import Collected
from mtl_mwgrad.tasks.shipped import ShippedTask, is_shipped

#: `scores`: per task, its labels' nonconformity (n, columns), sorted, with NaN last. `fingerprint`: of the networks.
Calibration = dict[str, Any]

_CURE = "Use a run's best.ckpt, or calibrate with Trainer().validate(model, loader) on rows that it was not trained on."


class Calibrator:
    """Collects the nonconformity of one pass over the validation data."""

    def __init__(self, ensemble: Ensemble, device: torch.device, ranks: Ranks) -> None:
        self.ensemble, self.fingerprint = ensemble, fingerprint(ensemble)
        self._generator = torch.Generator().manual_seed(0)
        self._scores = {
            index: placed(Collected(group.task.num_columns), device, ranks)
            for index, group in enumerate(ensemble.groups)
            if _has_regions(group.task)
        }

    def update(self, batch: Scored) -> None:
        for index, outputs, labels in (own for own in batch.groups if own[0] in self._scores):
            task, labelled = self.ensemble.groups[index].task, labels.entries
            if outputs.numel() and labels.dropped is None:
                scores = task.nonconformity(outputs, labels.targets)
                if task.is_dense:  # images are exchangeable and their pixels are not: each gives one at random
                    draws = torch.rand(labelled.shape, generator=self._generator).to(labelled.device)
                    picks = (draws + labelled).flatten(1).argmax(1, keepdim=True)
                    scores, labelled = scores.flatten(1).gather(1, picks), labelled.flatten(1).gather(1, picks)
                self._scores[index].update(scores, labelled)  # type: ignore[call-arg]

    def compute(self) -> Calibration:
        scores: dict[str, Tensor] = {}
        for index, metric in self._scores.items():
            group = self.ensemble.groups[index]
            metric.update(torch.empty(0, device=metric.device))  # type: ignore[call-arg]
            ordered = metric.compute().reshape(-1, group.task.num_columns).cpu().float().sort(0).values
            scores |= dict(zip(group.names, ordered.tensor_split(len(group), 1), strict=True))
        return {"scores": scores, "fingerprint": self.fingerprint}


def regions(
    ensemble: Ensemble, calibration: Calibration | None, inputs: Any, coverage: float, names: Collection[str] | None
) -> dict[str, Any]:
    """Per task, an interval or a set of classes that holds the label with at least the probability `coverage`."""
    limits, tasks = calibrated_limits(ensemble, calibration, coverage, names), ensemble.tasks
    outputs = ensemble.outputs(inputs)
    return {name: tasks[name].region(outputs[name], own.to(outputs[name].device)) for name, own in limits.items()}  # type: ignore[operator]


def calibrated_limits(
    ensemble: Ensemble, calibration: Calibration | None, coverage: float, names: Collection[str] | None
) -> dict[str, Tensor]:
    """Per task and column, the ⌈(n + 1) coverage⌉-th smallest of its n scores."""
    if not 0 < coverage < 1:
        raise ValueError(f"coverage must be above 0 and below 1, such as 0.9, not {coverage}.")
    known = [name for name, task in ensemble.tasks.items() if _has_regions(task)]
    if not known:
        raise ValueError("Only the shipped kinds of task have intervals, and this model has none of those.")
    for name in set(names or ()) - set(known):
        raise ValueError(f"There is no task {name!r} with intervals.{suggestion(name, known)}")
    if calibration is None:
        raise ValueError(f"The model has no calibration, as it was never validated. {_CURE}")
    if calibration["fingerprint"] != fingerprint(ensemble):
        raise ValueError(f"The model has changed since it was last validated, so its calibration is void. {_CURE}")
    share = Fraction(coverage).limit_denominator(10**9)  # 0.9 × 10 must not round up to 10
    scores = {name: calibration["scores"].get(name, torch.empty(0, 1)) for name in names or known}
    counts = {name: (~own.isnan()).sum(0).tolist() for name, own in scores.items()}
    needed = math.ceil(share / (1 - share))
    if short := [name for name, own in counts.items() if min(own) < needed]:
        raise ValueError(
            f"A coverage of {coverage} needs {needed:,} validation labels, and the task {quoted(short)} has as few "
            f"as {min(min(counts[name]) for name in short)}. Lower the coverage, validate on more rows, or ask for "
            "the other `tasks` alone."
        )
    places = {name: torch.tensor([[math.ceil((n + 1) * share) - 1 for n in own]]) for name, own in counts.items()}
    return {name: own.gather(0, places[name])[0] for name, own in scores.items()}


def fingerprint(ensemble: Ensemble) -> int:
    """The sum of the networks' bits, which is the same on any device and in any order."""
    tensors = [own for part in ensemble.networks() for own in part.parameters()]
    return int(sum(own.detach().float().view(torch.int32).sum() for own in tensors))


def _has_regions(task: Any) -> bool:
    """A subclass that predicts in its own way may have outputs that mean something else."""
    return isinstance(task, ShippedTask) and is_shipped(type(task).predict)
