"""The task that predicts numbers."""

import math
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics import Metric

from mtl_mwgrad.checks import require_count, require_positive
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.tasks.features import pooled
from mtl_mwgrad.tasks.metrics import R2, Mean, MeanError
from mtl_mwgrad.tasks.shipped import HeadFactory, ShippedTask, reshaped_outputs
from mtl_mwgrad.tasks.task import Prediction

#: In units of the targets' variance. It keeps the likelihood finite on noise-free data.
MIN_VARIANCE = 1e-4
#: An error beyond five standard deviations raises the variance no faster than one of five.
MOST_SURPRISE = 25


class GaussianHead(nn.Module):
    """Outputs (B, *E, 2): the standardised mean, and the variance before its softplus."""

    def __init__(self, feature_dim: int, size: int | None, own_mean: nn.Module | None = None) -> None:
        super().__init__()
        self.size, self.has_own_mean = size, own_mean is not None
        self.mean = nn.Linear(feature_dim, size or 1) if own_mean is None else own_mean
        self.variance = nn.Linear(feature_dim, size or 1)

    def forward(self, features: Tensor) -> Tensor:
        mean = self.mean(features)
        if self.has_own_mean:
            mean, features = reshaped_outputs(mean, self.size or 1, 1), pooled(features, self.variance.in_features, 1)
        # The trunk learns from the squared error alone: the variance's gradient is far noisier.
        outputs = torch.stack([mean, self.variance(features.detach())], -1)
        return outputs if self.size else outputs.squeeze(-2)


class Regression(ShippedTask):
    """A number on any scale, or several, with a variance for the noise in the data. NaN is missing.

    The network works on standardised targets; predictions and metrics are in the targets' own units.

    Args:
        mean: The targets' mean, or each column's. By default it is measured during a fit's first epoch with labels.
        std: Their standard deviation. Give both or neither.
        size: The number of columns, for targets (B, size). Each has its own scale.
        head: Makes a head with an output per column from the size of the features. By default it is linear.
    """

    def __init__(
        self,
        mean: float | list[float] | None = None,
        std: float | list[float] | None = None,
        size: int | None = None,
        head: HeadFactory | None = None,
    ) -> None:
        super().__init__(head, size=size)
        require_count(size=size)
        if (mean is None) != (std is None):
            raise ValueError("Regression takes both mean and std, or neither.")
        self.mean, self.std = mean, std
        self._follows_likelihood = False  # as a model of format 1 does
        self.entry_shape = () if size is None else (int(size),)
        centres, scales = (_per_column(value, size or 1) for value in ((0, 1) if mean is None else (mean, std)))
        require_positive(std=float(scales.min()))
        self.set_column_state(torch.stack([torch.zeros_like(centres), centres, scales.square()], 1))

    def head_around(self, own: nn.Module | None, feature_dim: int) -> nn.Module:
        return GaussianHead(feature_dim, self.constructor_keywords["size"], own)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        mean, variance = _mean_and_variance(outputs)
        squared_error = (mean - self._standardised(targets, mean)).square()
        if self._follows_likelihood:
            variance_loss = (variance.log() + squared_error.detach() / variance) / 2
        else:
            # The likelihood's gradient for a log variance. Its own fades on both sides of the softplus and spikes
            # between, which on clean targets throws a head's variance far up, and leaves it there.
            surprise = ((squared_error + MIN_VARIANCE) / variance).detach().clamp(max=MOST_SURPRISE)
            variance_loss = outputs[..., 1] * (1 - surprise) / 2
        # The variance adds a gradient but no value, so that the logged loss stays half the squared error.
        return squared_error / 2 + (variance_loss - variance_loss.detach())

    def predict(self, outputs: Tensor) -> Prediction:
        means, variances = _mean_and_variance(outputs)
        centre, scale = self._scaling(means[0])
        # Far from zero, float32 would round the prediction, and its variance could overflow.
        mean, noise, spread = (
            x.to(scale.dtype) for x in (means.mean(0), variances.mean(0), means.var(0, correction=0))
        )
        mean = mean * scale + centre
        return Prediction(mean, mean, torch.full_like(mean, torch.nan), noise * scale * scale, spread * scale * scale)

    def make_metrics(self) -> dict[str, Metric]:
        columns = self.num_columns
        return {"rmse": MeanError(columns, 2), "mae": MeanError(columns, 1), "r2": R2(columns), "nll": Mean(columns)}

    def metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        means, variances = _mean_and_variance(outputs)
        mean = means.mean(0)
        centre, scale = self._scaling(mean)
        if name == "r2":  # the same in any units, and its sums of squares are accurate only near zero
            return mean, self._standardised(targets, mean)
        if name != "nll":
            return mean * scale + centre, targets.reshape_as(mean).to(scale.dtype)
        errors = (self._standardised(targets, mean) - means).square()
        log_densities = -((2 * math.pi * variances).log() + errors / variances) / 2
        return (math.log(len(outputs)) - log_densities.logsumexp(0) + scale.log(),)

    def nonconformity(self, outputs: Tensor, targets: Tensor) -> Tensor:
        mean, deviation = self._mean_and_deviation(outputs)
        return (targets.reshape_as(mean) - mean).abs() / deviation

    def region(self, outputs: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = self._mean_and_deviation(outputs)
        return mean - limits * deviation, mean + limits * deviation

    def is_missing(self, targets: Tensor) -> Tensor:
        return targets.isnan()  # -100 is a number like any other

    def check_labels(self, labels: Tensor) -> None:
        if not self.is_dense:
            self.require_shape(labels)
        if labels.isinf().any():
            raise ValueError("its labels are finite numbers, or NaN where missing, and one is infinite")

    # The targets' scale

    @property
    def measures_targets(self) -> bool:
        return self.mean is None

    def observe(self, targets: Tensor, reduce: Reduce) -> None:
        """Merge the batch into the running mean and variance (Chan et al.'s update)."""
        if self.mean is not None:
            return
        labels = self.by_column(targets).to(widest_float(targets.device))
        count, total = reduce(torch.stack([(~labels.isnan()).sum(0).to(labels.dtype), labels.nansum(0)]))
        squares = reduce((labels - total / count).square().nansum(0))
        count, mean, variance = torch.stack([count, total / count, squares / count]).cpu().double()
        seen, centre, earlier = self._moments.T
        share, shift = count / (seen + count), mean - centre
        merged = [seen + count, centre + share * shift, (1 - share) * (earlier + share * shift**2) + share * variance]
        self.set_column_state(torch.where(count[:, None] > 0, torch.stack(merged, 1), self._moments))

    def by_column(self, targets: Tensor) -> Tensor:
        """The labels (n, columns), with NaN in the gaps."""
        if not self.entry_shape and len(targets):
            return targets[self.labelled(targets)].reshape(-1, 1)
        return targets.reshape(-1, len(self._moments))

    def forget_targets(self) -> None:
        # The scale stands until a label replaces it: the new data may have none for this task.
        self.set_column_state(self._moments * torch.tensor([0, 1, 1]))

    def likeness(self) -> Hashable:
        return None if self.entry_shape else self.mean is None

    def column_state(self) -> Tensor:
        return self._moments

    def set_column_state(self, state: Tensor) -> None:
        # Count, mean and variance. Not a buffer, so that they keep float64 whatever the model's dtype and device.
        self._moments = state.cpu().double()
        self._on_device: Tensor | None = None

    def get_extra_state(self) -> Tensor:
        """The moments, and after them a zero that format 1 lacks."""
        return F.pad(self._moments.flatten(), (0, int(not self._follows_likelihood)))

    def set_extra_state(self, state: Tensor) -> None:
        self._follows_likelihood = len(state) == self._moments.numel()
        self.set_column_state(state[: self._moments.numel()].reshape(self._moments.shape).clone())

    def _apply(self, *arguments: Any, **keywords: Any) -> Any:
        self._on_device = None
        return super()._apply(*arguments, **keywords)

    def _scaling(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and the scale, shaped for values (B, columns, ...) such as `like`."""
        if self._on_device is None or self._on_device.device != like.device:
            _, centre, variance = self._moments.T
            scale = torch.where(variance > 0, variance.sqrt(), centre.abs().masked_fill(centre == 0, 1))
            self._on_device = torch.stack([centre, scale]).to(widest_float(like.device)).to(like.device)
        centre, scale = self._on_device.reshape(2, -1, *[1] * (like.ndim - 2)).unbind()
        return centre, scale

    def _standardised(self, targets: Tensor, like: Tensor) -> Tensor:
        centre, scale = self._scaling(like)
        return ((targets.reshape_as(like).to(scale.dtype) - centre) / scale).to(like.dtype)

    def _mean_and_deviation(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        prediction = self.predict(outputs)
        return prediction.mean, (prediction.data_uncertainty + prediction.model_uncertainty).sqrt()


def _mean_and_variance(outputs: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = outputs.unbind(-1)
    return mean, F.softplus(variance) + MIN_VARIANCE


def _per_column(value: Any, columns: int) -> Tensor:
    values = torch.as_tensor(value, dtype=torch.float64).flatten()
    if len(values) not in (1, columns) or not values.isfinite().all():
        raise ValueError(f"mean and std must each be a finite number, or one for each of {columns} columns: {value}.")
    return values.expand(columns)
