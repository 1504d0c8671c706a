"""A model's predictions beside their labels, entry by entry, for the plots."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor

from mtl_mwgrad.models.ensemble import Ensemble, evaluating
from mtl_mwgrad.scoring.conformal import has_regions
from mtl_mwgrad.scoring.scoreboard import scored
from mtl_mwgrad.step.batches import Part, as_parts
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Prediction, Task

#: Of a dense task's entries, a plot takes a random sample of this size.
MOST_ENTRIES = 200_000


class Entries(NamedTuple):
    """A task's labelled entries, with the fields of their `Prediction`. Each tensor has the shape (n,)."""

    labels: Tensor
    deviations: Tensor  # for numbers, each error over its predicted standard deviation, on the scale that is learnt
    value: Tensor
    confidence: Tensor
    data_uncertainty: Tensor
    model_uncertainty: Tensor


class Maps(NamedTuple):
    """The examples of one batch, for a dense task."""

    inputs: object
    targets: Tensor  # (B, H, W), with NaN where a label is missing
    prediction: Prediction


class _Answer(NamedTuple):
    """One task's predictions and labels for one batch."""

    name: str
    prediction: Prediction
    labels: Tensor
    deviations: Tensor
    is_labelled: Tensor  # one for each entry, in the shape of the labels

    def as_table(self, generator: torch.Generator) -> Tensor:
        """A row for each labelled entry: a random key, and then the fields of `Entries`."""
        prediction = self.prediction
        columns = [
            torch.rand(self.is_labelled.shape, generator=generator),
            self.labels,
            self.deviations,
            prediction.value,
            prediction.confidence,
            prediction.data_uncertainty,
            prediction.model_uncertainty,
        ]
        shape = self.is_labelled.shape
        return torch.stack([column.reshape(shape)[self.is_labelled].double() for column in columns], 1)

    def as_maps(self, inputs: object) -> Maps:
        targets = self.labels.reshape(self.is_labelled.shape).double()
        return Maps(inputs, targets.masked_fill(~self.is_labelled, torch.nan), self.prediction)


@torch.no_grad()
def labelled_predictions(ensemble: Ensemble, loaders: Any) -> tuple[dict[str, Entries], dict[str, Maps]]:
    """The entries of each task that has classes or numbers, and the first batch's maps of each that is dense."""
    tables: dict[str, Tensor] = {}
    maps: dict[str, Maps] = {}
    generator = torch.Generator().manual_seed(0)
    with evaluating(ensemble):
        for part in parts_of(loaders):
            for answer in _answers(ensemble, part):
                table = answer.as_table(generator)
                if answer.name in tables:
                    table = torch.cat([tables[answer.name], table])
                if answer.is_labelled.ndim > 2:
                    # The rows with the smallest keys are a random sample of all entries so far.
                    table = table[table[:, 0].argsort()[:MOST_ENTRIES]]
                    maps.setdefault(answer.name, answer.as_maps(part.inputs))
                tables[answer.name] = table
    entries = {name: Entries(*table[:, 1:].unbind(1)) for name, table in tables.items()}
    return entries, maps


def parts_of(loaders: Any) -> Iterator[Part]:
    """Every batch of a loader, or of a list or a mapping of loaders."""
    names = list(loaders) if isinstance(loaders, Mapping) else None
    for index, loader in enumerate(CombinedLoader(loaders).flattened):
        for batch in loader:
            yield from as_parts(batch if names is None else {names[index]: batch})


def _answers(ensemble: Ensemble, part: Part) -> Iterator[_Answer]:
    """The answers of the tasks that have classes or numbers, and that predict one value for each label."""
    for index, group_outputs, labels in scored(ensemble, part).groups:
        group = ensemble.groups[index]
        per_task = zip(
            group.names,
            group.members,
            group.split(group_outputs, 2),
            group.split(labels.targets, 1),
            group.split(labels.labelled, 1),
            strict=True,
        )
        for name, task, outputs, targets, is_labelled in per_task:
            if task.classes is None and not isinstance(task, Regression):
                continue
            if isinstance(task, Classification):
                targets = task.hard_labels(targets)
            prediction = task.predict(outputs)
            _, *fields_per_entry = prediction  # its `mean` may have a value for each class
            if all(field.numel() == is_labelled.numel() for field in (targets, *fields_per_entry)):
                yield _Answer(name, prediction, targets, _deviations(task, outputs, prediction, targets), is_labelled)


def _deviations(task: Task, outputs: Tensor, prediction: Prediction, targets: Tensor) -> Tensor:
    if isinstance(task, Regression) and has_regions(task):
        return task.nonconformity(outputs, targets)
    variance = prediction.data_uncertainty + prediction.model_uncertainty
    return (prediction.value.flatten() - targets.flatten()).abs() / variance.flatten().sqrt()
