"""Tasks that answer yes or no."""

import torch
from torch import Tensor
from torch.nn import functional as F

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.tasks.classification import Classification, ClassWeights
from mtl_mwgrad.tasks.shipped import HeadFactory, ShippedTask
from mtl_mwgrad.tasks.task import MISSING, Prediction


class Binary(Classification):
    """Yes or no, learnt with one logit.

    The targets (B,) are 0, 1 or the probability of 1. -100 or NaN marks a missing label.

    Args:
        classes: The names of class 0 and class 1.
        class_weights: A factor on each class's loss. "balanced" makes it inverse to the class's share of the labels.
        head: Makes a head with one output from the size of the features. By default it is linear.
        prior: The two classes' shares, which a linear head starts out predicting. That helps where one is rare.
    """

    def __init__(
        self,
        classes: list[str] | None = None,
        class_weights: ClassWeights = None,
        head: HeadFactory | None = None,
        prior: list[float] | None = None,
    ) -> None:
        super().__init__(2, classes, class_weights, head, prior)

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def has_default_link(self) -> bool:
        """With the sigmoid as its link, the task can use faster formulas for a single logit."""
        return type(self).log_probabilities is Binary.log_probabilities

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        return F.logsigmoid(torch.cat([-outputs, outputs], -1))

    def mean_probabilities(self, outputs: Tensor) -> Tensor:
        if not self.has_default_link:
            return super().mean_probabilities(outputs)
        logits = outputs.reshape(*outputs.shape[:2], *self.entry_shape)
        return torch.stack([(-logits).sigmoid_().mean(0), logits.sigmoid().mean(0)], -1)

    def default_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.class_factors() is not None or not self.has_default_link:
            return super().default_loss(outputs, targets)
        logits = outputs.reshape(len(outputs), *self.entry_shape)
        return F.binary_cross_entropy_with_logits(logits, targets.reshape_as(logits).to(logits.dtype), reduction="none")

    def is_soft(self, targets: Tensor) -> bool:
        return targets.is_floating_point()

    def hard_labels(self, targets: Tensor) -> Tensor:
        return (targets > 0.5).long()

    def distributions(self, targets: Tensor) -> Tensor:
        yes = targets if targets.is_floating_point() else targets.float()
        return torch.stack([1 - yes, yes], -1)

    def default_check(self, labels: Tensor) -> None:
        self.require_shape(labels)
        wrong = ((labels < 0) | (labels > 1)) & ~self.is_missing(labels)
        if wrong.any():
            raise ValueError(
                f"its labels are 0, 1 or a probability, or {MISSING} or NaN where missing, and one is "
                f"{labels[wrong][0].item()}"
            )

    def aligned(self, targets: list[Tensor]) -> list[Tensor]:
        return ShippedTask.aligned(self, targets)  # even a probability is a single number


class MultiLabel(Binary):
    """L yes-or-no labels per example, as one task.

    The targets (B, L) are 0, 1 or the probability of 1. -100 or NaN marks a missing label.

    Args:
        num_labels: The number of labels, L.
        classes: Their names, for predictions and plots. By default their indices.
        class_weights: Per label, a factor on the loss of a yes. "balanced" weighs each label's yes and no alike.
        head: Makes a head with L outputs from the size of the features. By default it is linear.
    """

    def __init__(
        self,
        num_labels: int,
        classes: list[str] | None = None,
        class_weights: ClassWeights = None,
        head: HeadFactory | None = None,
    ) -> None:
        require_count(num_labels=num_labels)
        super().__init__(head=head)
        self.num_labels = int(num_labels)
        self.entry_shape = (self.num_labels,)
        self.start_classes(classes, num_labels)
        self.weigh_classes(class_weights, num_labels)
        if self.loss_factors is not None:  # the given factors are those of a yes, and a no has the factor 1
            self.loss_factors = torch.stack([torch.ones(num_labels), self.loss_factors], 1)

    @property
    def num_outputs(self) -> int:
        return self.num_labels

    def class_name(self, column: int, index: int) -> str:
        return f"{self.classes[column]}={index}"

    def require_shape(self, labels: Tensor, *others: tuple[int, ...]) -> None:
        if labels.ndim > 3:
            raise ValueError(f"they have shape {tuple(labels.shape)}. For a stack of maps, use MultiLabelSegmentation")
        super().require_shape(labels, *others)

    def entry_logs(self, outputs: Tensor, batch_axes: int) -> Tensor:
        return self.log_probabilities(outputs[..., None])

    def default_prediction(self, outputs: Tensor) -> Prediction:
        prediction = super().default_prediction(outputs)
        return prediction._replace(mean=prediction.mean[..., 1])
