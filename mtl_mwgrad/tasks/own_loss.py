"""Computing a loss that a user has written, of which nothing may be assumed."""

import torch
from torch import Tensor

from mtl_mwgrad.tasks.labels import Labels, filled
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.task import Task, any_beyond, copied, over


class OwnLoss:
    """Runs the loss of the task called `name`. It may compare rows, so it gets one particle's outputs at a time."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: Whether a regression's outputs are standardised values. It is None until the first batch.
        self._is_standardised: bool | None = None
        self._is_variance_checked = False

    def __call__(self, task: Task, outputs: Tensor, labels: Labels) -> Tensor:
        """The losses of the outputs (m, B, ...), summed over the particles, in the shape of `labels.in_loss`."""
        if not isinstance(task, Regression):
            return self._losses(task, outputs, labels)
        if self._is_standardised is None:
            self._is_standardised = _predicts_through_scale(task, outputs)
        if not self._is_standardised:
            return self._losses(task, outputs, labels)

        targets = task.on_output_scale(labels.loss_targets, outputs)
        if not labels.loss_sees_missing:
            targets = filled(targets, labels.labelled)
        labels = labels._replace(loss_targets=targets)
        # A head from a subclass's own `make_head` need not have a variance.
        leaves_variance_to_us = not task.loss_trains_variance and not task.overrides_make_head
        if leaves_variance_to_us and outputs.requires_grad and labels.in_loss.any():
            return self._losses_with_variance_term(task, outputs, labels)
        return self._losses(task, outputs, labels)

    def _losses(self, task: Task, outputs: Tensor, labels: Labels) -> Tensor:
        """The loss gets only the rows that have a label."""
        shape = labels.in_loss.shape
        rows = any_beyond(labels.in_loss, 1).nonzero()[:, 0]
        outputs = outputs[:, rows]
        targets = labels.loss_targets[rows]
        in_loss = labels.in_loss[rows]
        if in_loss.shape == outputs.shape[1:]:  # the loss may have a NaN gradient where a label is missing
            outputs = torch.where(in_loss, outputs, outputs.detach())
        if not len(rows):
            return outputs.sum().expand(shape)

        losses = torch.stack([task.loss(own.clone(), targets.clone()) for own in outputs]).sum(0)
        if losses.numel() == 1:  # each label takes the batch's value
            if labels.weights is not None and (labels.weights[rows] != labels.weights[rows[0]]).any():
                raise ValueError(
                    f"The loss of the task {self.name!r} is one value per batch, so it cannot apply the rows' "
                    "weights. Return one value per row, or leave the weights out."
                )
            return losses.reshape(()).expand(shape)
        if losses.numel() != in_loss.numel() or len(rows) not in (1, len(losses)):
            raise ValueError(
                f"The loss of the task {self.name!r} must have one value per entry, per row or per batch, and has "
                f"shape {tuple(losses.shape)} for targets of shape {tuple(targets.shape)}."
            )
        return losses.new_zeros(shape).index_copy(0, rows, losses.reshape(in_loss.shape))

    def _losses_with_variance_term(self, task: Regression, outputs: Tensor, labels: Labels) -> Tensor:
        """The user's loss trains the means. The variances learn the squared errors, as under the default loss."""
        if not self._is_variance_checked:
            self._require_default_variance(task, outputs.detach())
            self._is_variance_checked = True
        means, variances = outputs.unbind(-1)
        losses = self._losses(task, torch.stack([means, variances.detach()], -1), labels)

        errors = means.detach() - labels.loss_targets.nan_to_num().reshape(means.shape[1:])
        term = task.variance_term(outputs, errors).sum(0)
        term = term.masked_fill(~over(labels.labelled, term), 0)
        return losses + term.reshape(*losses.shape, -1).mean(-1)

    def _require_default_variance(self, task: Regression, outputs: Tensor) -> None:
        """A `predict` that reports a variance of its own may read the second output as something else."""
        if task.has_default_prediction or task.loss_trains_variance is not None:
            return
        reported = task.predict(outputs.clone()).data_uncertainty
        if not _are_equal(reported, task.default_prediction(outputs).data_uncertainty):
            raise ValueError(
                f"The task {self.name!r} has its own loss and its own data_uncertainty, so it must say what trains "
                "outputs[..., 1]. Set its loss_trains_variance = True if its loss does, or False to have it trained "
                "as a variance."
            )


def _predicts_through_scale(task: Regression, outputs: Tensor) -> bool:
    """Whether `predict` reads the outputs (m, B, ...) as standardised values. If so, the scale changes its answer."""
    if task.has_default_prediction:
        return True
    answers = []
    for mean, std in [(0, 1), (1, 2)]:
        rescaled = copied(task)
        rescaled.set_scale(mean, std)
        answers.append(rescaled.predict(outputs.detach().clone()).mean)
    return not _are_equal(*answers)


def _are_equal(first: Tensor, second: Tensor) -> bool:
    return torch.equal(first.nan_to_num(), second.nan_to_num())
