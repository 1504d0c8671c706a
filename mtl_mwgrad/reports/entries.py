"""A model's predictions beside their labels, entry by entry, for the plots."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor

from mtl_mwgrad.models.ensemble import evaluating
from mtl_mwgrad.scoring.conformal import has_regions
from mtl_mwgrad.scoring.scoreboard import scored
from mtl_mwgrad.step.batches import Part, as_parts
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Prediction

#: Of a dense task's entries, a plot takes a random sample of this size.
MOST_ENTRIES = 200_000
MOST_MAPS = 6


class Maps(NamedTuple):
    """A few examples of dense tasks."""

    inputs: Any
    targets: Mapping[str, Tensor]  # (B, H, W), with NaN where a label is missing
    predictions: Mapping[str, Prediction]


class Entries(NamedTuple):
    prediction: Prediction  # each field (n,); for classes, `mean` repeats `value`
    labels: Tensor
    deviations: Tensor  # for numbers, each error over its predicted standard deviation, on the scale that is learnt
    maps: Maps | None


@torch.no_grad()
def labelled_predictions(model: Any, loaders: Any) -> dict[str, Entries]:
    """For each task that has classes or numbers."""
    rows: dict[str, Tensor] = {}  # (n, 7): a random key, the label, its deviation, and the prediction but for its mean
    maps: dict[str, Maps] = {}
    generator = torch.Generator().manual_seed(0)
    with evaluating(model.ensemble):
        for part in parts_of(loaders):
            for name, prediction, labels, deviations, labelled in _of_part(model, part):
                columns = [torch.rand(labelled.shape, generator=generator), labels, deviations, *prediction[1:]]
                new = torch.stack([column.reshape(labelled.shape)[labelled].double() for column in columns], 1)
                rows[name] = torch.cat([rows.get(name, new[:0]), new])
                if labelled.ndim > 2:
                    rows[name] = rows[name][rows[name][:, 0].argsort()[:MOST_ENTRIES]]
                    targets = labels.reshape(labelled.shape).double().masked_fill(~labelled, torch.nan)
                    maps.setdefault(name, Maps(part.inputs, {name: targets}, {name: prediction}))
    entries = {}
    for name, table in rows.items():
        _, labels, deviations, value, *uncertainties = table.unbind(1)
        value = value if model.tasks[name].classes is None else value.long()
        entries[name] = Entries(Prediction(value, value, *uncertainties), labels, deviations, maps.get(name))
    return entries


def parts_of(loaders: Any) -> Iterator[Part]:
    names = list(loaders) if isinstance(loaders, Mapping) else None
    for index, loader in enumerate(CombinedLoader(loaders).flattened):
        for batch in loader:
            yield from as_parts(batch if names is None else {names[index]: batch})


def _of_part(model: Any, part: Part) -> Iterator[tuple[str, Prediction, Tensor, Tensor, Tensor]]:
    for index, outputs, labels in scored(model.ensemble, part).groups:
        group = model.ensemble.groups[index]
        split = group.split(outputs, 2), group.split(labels.targets, 1), group.split(labels.labelled, 1)
        for name, task, of_task, targets, labelled in zip(group.names, group.members, *split, strict=True):
            if task.classes is not None or isinstance(task, Regression):
                targets = task.hard_labels(targets) if isinstance(task, Classification) else targets
                prediction = task.predict(of_task)
                if all(field.numel() == labelled.numel() for field in (targets, *prediction[1:])):
                    yield name, prediction, targets, _deviations(task, of_task, prediction, targets), labelled


def _deviations(task: Any, outputs: Tensor, prediction: Prediction, targets: Tensor) -> Tensor:
    if isinstance(task, Regression) and has_regions(task):
        return task.nonconformity(outputs, targets)
    variance = prediction.data_uncertainty + prediction.model_uncertainty
    return (prediction.value.flatten() - targets.flatten()).abs() / variance.flatten().sqrt()
