"""Tasks with classes."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics import Metric
from torchmetrics.classification import MulticlassAccuracy, MulticlassCalibrationError

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.tasks.task import MISSING, Prediction, Task, mean_metric, require_one_label_per_row

CALIBRATION_BINS = 15


class Classification(Task):
    """One of several classes, learnt with cross-entropy. Labels are indices; -100 or NaN is missing.

    Args:
        num_classes: The number of classes, C.
        classes: Their names, for predictions and plots. By default their indices.
    """

    classes: list[str]

    def __init__(self, num_classes: int, classes: list[str] | None = None) -> None:
        super().__init__()
        require_count(2, num_classes=num_classes)
        self.num_classes = int(num_classes)
        self.classes = [str(name) for name in (range(num_classes) if classes is None else classes)]
        if len(self.classes) != num_classes:
            raise ValueError(f"classes must name all {num_classes} classes, and names {len(self.classes)}.")

    def make_head(self, feature_dim: int) -> nn.Module:
        return nn.Linear(feature_dim, self.num_classes)

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.log_softmax(-1)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return -self.log_probabilities(outputs).gather(1, targets.long().view(-1, 1)).squeeze(1)

    def predict(self, outputs: Tensor) -> Prediction:
        probabilities = self.log_probabilities(outputs).exp()
        mean = probabilities.mean(0).clamp(max=1)
        confidence, index = mean.max(1)
        own_entropy = torch.special.entr(probabilities).sum(2).mean(0)
        mutual_information = (torch.special.entr(mean).sum(1) - own_entropy).clamp(min=0)
        return Prediction(mean, index, confidence, own_entropy, mutual_information)

    def make_metrics(self) -> dict[str, Metric]:
        return {
            "accuracy": MulticlassAccuracy(self.num_classes, average="micro", validate_args=False),
            "particle_accuracy": MulticlassAccuracy(self.num_classes, average="micro", validate_args=False),
            "nll": mean_metric(),
            "ece": MulticlassCalibrationError(self.num_classes, CALIBRATION_BINS, validate_args=False),
            "brier": mean_metric(),
        }

    def metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        labels = targets.long().flatten()
        log_probabilities = self.log_probabilities(outputs)
        if name == "particle_accuracy":
            return log_probabilities.flatten(0, 1), labels.repeat(len(outputs))
        log_mean = log_probabilities.logsumexp(0).log_softmax(1)
        if name == "nll":
            return (F.nll_loss(log_mean, labels, reduction="none"),)
        if name == "brier":
            return ((log_mean.exp() - F.one_hot(labels, self.num_classes)).square().sum(1),)
        return log_mean.exp(), labels

    def check_labels(self, labels: Tensor) -> None:
        require_one_label_per_row(labels)
        wrong = labels[labels.long().clamp(0, self.num_classes - 1) != labels]
        if len(wrong):
            raise ValueError(
                f"its labels are the whole numbers 0 to {self.num_classes - 1}, or {MISSING} or NaN where "
                f"missing, and one is {wrong[0].item()}"
            )

    def labelled(self, targets: Tensor) -> Tensor:
        return super().labelled(targets) & super().labelled(targets.long())


class Binary(Classification):
    """Yes or no, learnt with one logit. Labels are 0 or 1; -100 or NaN is missing.

    Args:
        classes: The names of class 0 and class 1.
    """

    def __init__(self, classes: list[str] | None = None) -> None:
        super().__init__(2, classes)

    def make_head(self, feature_dim: int) -> nn.Module:
        return nn.Linear(feature_dim, 1)

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        return F.logsigmoid(torch.cat([-outputs, outputs], -1))
