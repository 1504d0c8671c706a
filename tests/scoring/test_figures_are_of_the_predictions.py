"""Every figure against scikit-learn's or NumPy's on `predict`'s output, with missing labels, weights and two ranks."""

import warnings
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torchmetrics as tm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn import metrics as sk
from torch import nn

import mtl_mwgrad as mw
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.scoring.scoreboard import Scoreboard, scored
from mtl_mwgrad.step.batches import Part
from mtl_mwgrad.step.ranks import Ranks


def adding(task, **metrics):
    kind = type(task)
    task.__class__ = type("Adding", (kind,), {"make_metrics": lambda self: kind.make_metrics(self) | metrics})
    return task


class Vector(mw.Task):
    def __init__(self, size):
        super().__init__()
        self.size = size

    def make_head(self, feature_dim):
        return nn.Linear(feature_dim, self.size)

    def loss(self, outputs, targets):
        return (outputs - targets).abs()

    def make_metrics(self):
        return {"mae": tm.MeanAbsoluteError()}


def of_classes(probabilities, labels, weights):
    """For one column's labelled entries."""
    count, predicted, by = probabilities.shape[1], probabilities.argmax(1), {"sample_weight": weights}
    truth, confidence = np.eye(count)[labels], probabilities.max(1)
    classes = [index for index in ([1] if count == 2 else range(count)) if 0 < truth[:, index].sum() < len(truth)]

    def against_rest(figure, scores):
        return np.mean([figure(truth[:, index], scores[:, index], **by) for index in classes] or [np.nan])

    excess = np.bincount((confidence * 15).astype(int), weights * (confidence - (predicted == labels)))
    return {
        "accuracy": lambda: sk.accuracy_score(labels, predicted, **by),
        "nll": lambda: np.average(-np.log((probabilities * truth).sum(1)), weights=weights),
        "brier": lambda: np.average(((probabilities - truth) ** 2).sum(1), weights=weights),
        "ece": lambda: np.abs(excess).sum() / weights.sum(),
        "auroc": lambda: against_rest(sk.roc_auc_score, probabilities),
        "average_precision": lambda: against_rest(sk.average_precision_score, probabilities),
        "f1": lambda: against_rest(sk.f1_score, np.eye(count)[predicted]),
        "miou": lambda: sk.jaccard_score(labels, predicted, average="macro", **by),
    }


def of_numbers(values, labels, weights):
    by = {"sample_weight": weights}
    return {
        "rmse": lambda: sk.mean_squared_error(labels, values, **by) ** 0.5,
        "mae": lambda: sk.mean_absolute_error(labels, values, **by),
        "r2": lambda: sk.r2_score(labels, values, **by) if len(labels) > 1 else np.nan,
    }


def expected(task, prediction, targets, weights, key):
    """The figure of each column on its labelled entries, averaged over the columns that define it."""
    mean, labels = prediction.mean.double(), targets.double()
    if isinstance(task, mw.MultiLabel):
        mean = torch.stack([1 - mean, mean], -1)
    elif isinstance(task, mw.Segmentation):
        mean = mean.movedim(1, -1)
    weights = weights.reshape(-1, *[1] * (labels.ndim - 1)).expand_as(labels)
    columns = labels.shape[1] if getattr(task, "entry_shape", ()) else 1
    mean = mean.reshape(-1, columns, *mean.shape[labels.ndim :]).numpy()
    labels, weights = (tensor.reshape(-1, columns).numpy() for tensor in (labels, weights))
    figures = []
    for column in range(columns):
        rows = ~np.isnan(labels[:, column]) & (weights[:, column] > 0)
        values, truth, weight = (array[rows, column] for array in (mean, labels, weights))
        of_column = of_classes(values, truth.astype(int), weight) if task.classes else of_numbers(values, truth, weight)
        figures.append(of_column[key]())
    return np.nanmean(figures)


@contextmanager
def beside_other_rank(recorded, is_recording):
    """Collectives between two ranks that take turns: the first records what it sends, and the second receives it."""

    def gather(tensor, group=None):
        if is_recording:
            recorded.append(tensor.clone())
            return [tensor]
        return [tensor, recorded.pop(0)]

    with (
        patch("torchmetrics.metric.gather_all_tensors", gather),
        patch("torch.distributed.all_reduce", lambda tensor: tensor.copy_(sum(gather(tensor)))),
    ):
        yield


def figures_of(ensemble, x, targets, weights, batch_size, ranks):
    recorded = []
    for rank in reversed(range(ranks)):
        board = Scoreboard(ensemble, torch.device("cpu"), Ranks(ranks))
        for rows in torch.arange(rank, len(x), ranks).split(batch_size):
            batch = {name: labels[rows] for name, labels in targets.items()}
            board.update(scored(ensemble, Part(x[rows], batch, None if weights is None else weights[rows])))
        with beside_other_rank(recorded, is_recording=rank == 1):
            figures = board.compute()[1]
    return figures


@settings(max_examples=4, deadline=None, phases=[Phase.generate])  # shrinking a failure would take minutes
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(8, 30),
    width=st.integers(2, 3),
    share_missing=st.sampled_from([0.3, 0.6, 0]),
    batch_size=st.integers(4, 30),
)
@pytest.mark.parametrize(("weighing", "ranks"), [("none", 1), ("whole numbers", 2), ("any", 2)])
@torch.no_grad()
def test_every_figure(weighing, ranks, seed, size, width, share_missing, batch_size):
    torch.manual_seed(seed)
    x, kinds = torch.randn(size, 4, 2, width), tm.classification
    number, label = partial(torch.rand, size), lambda count, *shape: torch.randint(count, (size, *shape))
    # Per task: its labels, and for each added metric the shipped figure that it must equal.
    cases = {
        "kind": (
            mw.Classification(width + 1),
            label(width + 1),
            {"accuracy": kinds.MulticlassAccuracy(width + 1, average="micro")},
        ),
        "sign": (mw.Binary(), label(2), {"accuracy": kinds.BinaryAccuracy()}),
        "signs": (mw.MultiLabel(width), label(2, width), {"accuracy": kinds.MultilabelAccuracy(width)}),
        "mask": (mw.Segmentation(3), label(3, 2, width), {"miou": kinds.MulticlassJaccardIndex(3)}),
        "depth": (mw.DenseRegression(), number(2, width), {"r2": tm.R2Score(), "mae": tm.MeanAbsoluteError()}),
        "sizes": (mw.Regression(size=width), number(width), {}),
        "vector": (Vector(width), number(width), {}),
        # These run in groups.
        "price": (mw.Regression(minimum=0, log_offset=0.1), number(), {}),
        "count": (mw.Regression(minimum=0), number(), {}),
        "yes": (mw.Binary(), label(2), {}),
        "no": (mw.Binary(), label(2), {}),
    }
    weights = {"none": torch.ones(size), "whole numbers": torch.randint(3, (size,)), "any": 3 * number()}[weighing]
    weights[:4] = weights[:4].clamp(min=1)
    tasks, targets = {}, {}
    for name, (task, labels, added) in cases.items():
        tasks[name] = adding(task, **{f"added {key}": metric for key, metric in added.items()}) if added else task
        is_missing = torch.rand(labels.shape) < share_missing
        is_missing[:4] = False
        targets[name] = labels.float().masked_fill(is_missing, torch.nan)
    tasks["vector"].make_head = lambda dim: nn.Sequential(nn.Flatten(), nn.Linear(8 * width, width))
    ensemble = Ensemble(lambda: nn.Conv2d(4, 4, 1), tasks, 2, 4).eval()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of undefined figures
        figures = figures_of(ensemble, x, targets, None if weighing == "none" else weights, batch_size, ranks)
        for name, prediction in ensemble(x).items():
            task, labels = ensemble.tasks[name], targets[name]
            assert figures[name].pop("labels") == (~labels[weights > 0].isnan()).sum()
            for key in figures[name].keys() - {"loss", "particle_accuracy"} - ({"nll"} if not task.classes else set()):
                value = expected(task, prediction, labels, weights, key.removeprefix("added "))
                cannot_weigh = weighing == "any" and (key.startswith("added") or name == "vector")
                wanted = None if np.isnan(value) or cannot_weigh else pytest.approx(value, rel=1e-4, abs=1e-5)
                assert figures[name][key] == wanted, (name, key)
