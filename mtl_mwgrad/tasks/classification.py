"""The task that picks one of several classes."""

import math
from collections.abc import Hashable, Sequence
from typing import Literal

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.tasks.metrics import AUROC, F1, Accuracy, AveragePrecision, CalibrationError, Mean
from mtl_mwgrad.tasks.shipped import HeadFactory, ShippedTask, reshaped_outputs
from mtl_mwgrad.tasks.task import MISSING, Prediction, over

ClassWeights = Literal["balanced"] | list[float] | None

#: With more classes than this, AUROC, average precision and F1 are left out. The first two keep every probability.
MOST_RANKED_CLASSES = 100


class Classification(ShippedTask):
    """One of several classes, learnt with cross-entropy.

    The targets are indices (B,) or probabilities (B, C). -100 or NaN marks a missing label.

    Args:
        num_classes: The number of classes, C.
        classes: Their names, for predictions and plots. By default their indices.
        class_weights: A factor on each class's loss. "balanced" makes it inverse to the class's share of the labels.
        head: Makes a head with C outputs from the size of the features. By default it is linear.
        prior: The classes' shares, which a linear head starts out predicting. That helps where one is rare.
    """

    classes: list[str]
    loss_factors: Tensor | None  # (C,) or (columns, C), if they are given
    class_tally: Tensor | None  # (columns, C), if the classes are balanced

    def __init__(
        self,
        num_classes: int,
        classes: list[str] | None = None,
        class_weights: ClassWeights = None,
        head: HeadFactory | None = None,
        prior: list[float] | None = None,
    ) -> None:
        require_count(2, num_classes=num_classes)
        if prior is not None and (len(prior) != num_classes or not all(0 < share < math.inf for share in prior)):
            raise ValueError(f"prior must be {num_classes} numbers above 0, not {prior!r}.")
        super().__init__(head, prior=prior)
        self.num_classes = int(num_classes)
        self.start_classes(classes, num_classes)
        self.weigh_classes(class_weights, num_classes)

    def weigh_classes(self, class_weights: ClassWeights, count: int) -> None:
        """Take the constructor's `class_weights`. If they are numbers, there must be `count` of them."""
        factors = None
        tally = None
        if isinstance(class_weights, str) and class_weights == "balanced":
            tally = torch.zeros(self.num_columns, self.num_classes)
        elif class_weights is not None:
            class_weights = _checked_weights(class_weights, count)
            factors = torch.tensor(class_weights)
        self.constructor_keywords["class_weights"] = class_weights
        self.register_buffer("loss_factors", factors, persistent=False)
        self.register_buffer("class_tally", tally)

    # The names of the classes

    def start_classes(self, names: Sequence[object] | None, count: int) -> None:
        """Take the constructor's `classes`. Without them, the `count` classes are called by their indices."""
        self._indices = [str(index) for index in range(count)]
        self.classes = self._indices if names is None else _checked_names(names, count)

    @property
    def has_unnamed_classes(self) -> bool:
        return self.classes is self._indices  # not `==`, since given names that look like indices are names

    def class_name(self, column: int, index: int) -> str:
        """What a report calls the class `index` of one column of labels."""
        return self.classes[index]

    def name_classes(self, names: Sequence[object]) -> None:
        self.classes = _checked_names(names, len(self.classes))

    @property
    def omitted_arguments(self) -> list[str]:
        """The constructor's arguments that were None, although their attributes are not."""
        return ["classes"] if self.has_unnamed_classes else []

    # The head

    @property
    def num_outputs(self) -> int:
        return self.num_classes

    def head_around(self, custom: nn.Module | None, feature_dim: int) -> nn.Module:
        if custom is not None:
            return custom
        head = nn.Linear(feature_dim, self.num_outputs)
        prior = self.constructor_keywords["prior"]
        if prior is not None:
            logs = torch.tensor(prior, dtype=torch.float32).log()
            head.bias.data.copy_(logs - logs.mean() if self.num_outputs > 1 else logs[1] - logs[0])
        return head

    def arranged(self, outputs: Tensor, inputs: object, targets: Tensor | None) -> Tensor:
        if self.constructor_keywords["head"] is None:
            return outputs
        return reshaped_outputs(outputs, self.num_outputs, 2)

    @property
    def has_default_link(self) -> bool:
        """Whether `log_probabilities` is this kind's own, and not a subclass's."""
        return type(self).log_probabilities is Classification.log_probabilities

    @property
    def takes_logits(self) -> bool:  # type: ignore[override]
        return self.has_default_prediction and self.has_default_link

    # The loss, predictions and metrics

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.log_softmax(-1)

    def entry_logs(self, outputs: Tensor, batch_axes: int) -> Tensor:
        """The log probabilities (..., *E, C) of outputs whose first `batch_axes` axes count particles or rows."""
        return self.log_probabilities(outputs)

    def mean_probabilities(self, outputs: Tensor) -> Tensor:
        """The particles' mean probabilities (B, *E, C)."""
        return self.entry_logs(outputs, 2).exp().mean(0).clamp(max=1)

    def default_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        logs = self.entry_logs(outputs, 1)
        factors = self.class_factors()
        if factors is None:
            return -self._expected(logs, targets)
        if self.is_soft(targets):
            return -self._expected(logs * factors, targets)
        # Picking each label's factor is cheaper than weighing every class of every entry.
        return -self._expected(logs, targets) * self._expected(factors.expand_as(logs), targets)

    def default_prediction(self, outputs: Tensor) -> Prediction:
        probabilities = self.entry_logs(outputs, 2).exp()
        mean = probabilities.mean(0).clamp(max=1)
        confidence, index = mean.max(-1)
        particle_entropy = _entropy(probabilities).mean(0)
        disagreement = (_entropy(mean) - particle_entropy).clamp(min=0)
        return Prediction(mean, index, confidence, particle_entropy, disagreement)

    def make_metrics(self) -> dict[str, Metric]:
        columns = self.num_columns
        metrics: dict[str, Metric] = {
            "accuracy": Accuracy(columns),
            "particle_accuracy": Accuracy(columns),
            "nll": Mean(columns),
            "ece": CalibrationError(columns),
            "brier": Mean(columns),
        }
        if self.num_classes <= MOST_RANKED_CLASSES:
            metrics["auroc"] = AUROC(columns, self.num_classes)
            metrics["average_precision"] = AveragePrecision(columns, self.num_classes)
            metrics["f1"] = F1(columns, self.num_classes)
        if self.num_classes == 2:  # the progress bar shows the first
            return {"auroc": metrics["auroc"]} | metrics
        return metrics

    def default_metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        if name == "particle_accuracy":
            logs = self.entry_logs(outputs, 2)
            labels = self.hard_labels(targets).reshape(logs.shape[1:-1])
            return logs.flatten(0, 1), labels.expand(logs.shape[:-1]).flatten(0, 1)
        if name == "nll":
            log_mean = self.entry_logs(outputs, 2).logsumexp(0) - math.log(len(outputs))
            return (-self._expected(log_mean, targets),)
        mean = self.mean_probabilities(outputs)
        if name == "brier":
            errors = mean - self.distributions(targets).reshape(mean.shape)
            return (errors.square().sum(-1),)
        return mean, self.hard_labels(targets).reshape(mean.shape[:-1])

    # Conformal prediction

    def nonconformity(self, outputs: Tensor, targets: Tensor) -> Tensor:
        each = self._nonconformity_of_classes(outputs)
        return each.gather(-1, self.hard_labels(targets).reshape(*each.shape[:-1], 1)).squeeze(-1)

    def region(self, outputs: Tensor, limits: Tensor) -> Tensor:
        return self._nonconformity_of_classes(outputs) <= limits.reshape(self.num_columns, -1)

    def _nonconformity_of_classes(self, outputs: Tensor) -> Tensor:
        """Minus each class's probability (B, *E, C). The predicted class counts as certain, so every set holds it."""
        mean = self.entry_logs(outputs, 2).exp().mean(0).clamp(max=1)  # exactly as `default_prediction` has it
        return -mean.scatter(-1, mean.argmax(-1, keepdim=True), 1).float()

    # The labels

    def is_soft(self, targets: Tensor) -> bool:
        """Whether `targets` holds a probability per class."""
        return targets.shape[1:] == (*self.entry_shape, self.num_classes)

    def hard_labels(self, targets: Tensor) -> Tensor:
        return self.distributions(targets).argmax(-1) if self.is_soft(targets) else targets.long()

    def distributions(self, targets: Tensor) -> Tensor:
        """Each label as probabilities (..., C)."""
        if self.is_soft(targets):
            return targets
        return (targets[..., None] == torch.arange(self.num_classes, device=targets.device)).float()

    def is_missing(self, targets: Tensor) -> Tensor:
        missing = super().is_missing(targets)
        return missing | (targets == MISSING) if targets.is_floating_point() else missing

    def default_check(self, labels: Tensor) -> None:
        self.require_shape(labels, (*self.entry_shape, self.num_classes))
        self.check_values(labels)

    def check_values(self, labels: Tensor) -> None:
        if self.is_soft(labels):
            shares = self.distributions(labels)[self.labelled_entries(labels)].float()
            wrong = shares[(shares < 0).any(1) | ((shares.sum(1) - 1).abs() > 0.01)]
            if len(wrong):
                raise ValueError(f"a label's probabilities must sum to 1, and one has {wrong[0].tolist()}")
            return
        labels = labels.masked_fill(self.is_missing(labels), 0)
        wrong = labels[labels.long().clamp(0, self.num_classes - 1) != labels]
        if len(wrong):
            raise ValueError(
                f"its labels are the whole numbers 0 to {self.num_classes - 1}, or {MISSING} or NaN where "
                f"missing, and one is {wrong[0].item()}"
            )

    def aligned(self, targets: list[Tensor]) -> list[Tensor]:
        if not any(map(self.is_soft, targets)):
            return super().aligned(targets)
        as_probabilities = []
        for labels in targets:
            shares = self.distributions(labels).reshape(len(labels), self.num_classes).float()
            as_probabilities.append(shares.masked_fill(~self.labelled(labels)[:, None], torch.nan))
        return as_probabilities

    def _expected(self, values: Tensor, targets: Tensor) -> Tensor:
        """Of `values` (..., *E, C), each label's own (..., *E). A label of probabilities gets their weighted mean."""
        if self.is_soft(targets):
            return (values * self.distributions(targets).reshape(values.shape).to(values.dtype)).sum(-1)
        # A map's classes come second in memory. Picking along that axis spares its gradient a transposition.
        labels = targets.long().reshape(*values.shape[:-1], 1)
        return values.movedim(-1, 1).gather(1, labels.movedim(-1, 1)).squeeze(1)

    # Class weights

    @property
    def measures_targets(self) -> bool:
        return self.class_tally is not None

    def class_factors(self) -> Tensor | None:
        """The factor on each class's loss, (C,) or (columns, C), or None if the classes are not weighed."""
        if self.class_tally is None:
            return self.loss_factors
        counts = self.class_tally
        totals = counts.sum(1, keepdim=True)
        return totals.masked_fill(totals == 0, 1) / (self.num_classes * counts.masked_fill(counts == 0, 1))

    def measure_targets(self, targets: Tensor, reduce: Reduce, weights: Tensor | None) -> None:
        tally = self.column_state()
        counts = torch.zeros_like(tally)
        if len(targets):
            labelled = self.labelled_entries(targets)
            shares = self.distributions(targets).reshape(*labelled.shape, self.num_classes).to(counts.dtype)
            if weights is not None:
                shares = shares * over(weights.to(counts.dtype), shares)
            counts += shares.masked_fill(~over(labelled, shares), 0).reshape(-1, *counts.shape).sum(0)
        self.class_tally = tally + reduce(counts)

    def begin_fit(self) -> None:
        if self.class_tally is not None:
            self.class_tally = torch.zeros_like(self.class_tally)

    def group_key(self) -> Hashable:
        return self.num_classes, str(self.constructor_keywords["class_weights"])

    def column_state(self) -> Tensor:
        return torch.empty(1, 0) if self.class_tally is None else self.class_tally

    def set_column_state(self, state: Tensor) -> None:
        if self.class_tally is not None:
            self.class_tally = state


def _checked_names(classes: Sequence[object], count: int) -> list[str]:
    names = [str(name) for name in classes]
    if len(names) != count:
        raise ValueError(f"classes must name all {count} classes, and names {len(names)}.")
    return names


def _checked_weights(weights: Sequence[float] | str, count: int) -> list[float]:
    given = [] if isinstance(weights, str | int | float) else [float(weight) for weight in weights]
    if len(given) != count or not all(0 <= weight < math.inf for weight in given):
        raise ValueError(f'class_weights must be "balanced" or {count} numbers of at least 0, not {weights!r}.')
    return given


def _entropy(probabilities: Tensor) -> Tensor:
    # `special.entr` would do this, but Apple's GPUs and ONNX lack it.
    return -(probabilities * probabilities.clamp(min=1e-30).log()).sum(-1)
