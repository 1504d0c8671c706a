"""The task that predicts numbers."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, Literal, cast, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics import Metric

from mtl_mwgrad.checks import require_choice, require_count, require_positive
from mtl_mwgrad.copies import only_reads_tensors, private_copy
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.tasks.features import for_variance, pooled
from mtl_mwgrad.tasks.metrics import R2, Mean, MeanError
from mtl_mwgrad.tasks.shipped import HeadFactory, ShippedTask, reshaped_outputs
from mtl_mwgrad.tasks.target_scale import SETTLED, TargetScale
from mtl_mwgrad.tasks.task import Prediction, over

#: The least variance, in units of the targets' own. It keeps the likelihood finite on data without noise.
MIN_VARIANCE = 1e-4
#: An error beyond five standard deviations raises the variance no faster than one of five.
MOST_SURPRISE = 25
#: A predicted logarithm is damped beyond this many deviations above the mean, so the prediction grows only linearly.
MOST_LOG_DEVIATIONS = 5
#: A log-normal's mean is exp(variance / 2) times its median. A larger variance is too uncertain to go in an exponent.
MOST_LOG_VARIANCE = 2
#: The number in a saved state that says that the head returns values in the targets' own units.
HEAD_HAS_UNITS = 2

RegressionLoss = Literal["squared", "absolute", "huber"]


class MeanAndVarianceHead(nn.Module):
    """A regression's head, which adds a variance to the means that a linear layer or a user's module gives."""

    def forward(self, features: Any, channels_first: bool = False) -> Tensor:
        """`channels_first` says that sequences are (B, F, length), which the shape of a square one does not show."""
        raise NotImplementedError


class GaussianHead(MeanAndVarianceHead):
    """Its outputs (B, *E, 2) are the standardised mean, and the variance before its softplus."""

    def __init__(self, feature_dim: int, size: int | None, custom_mean: nn.Module | None = None) -> None:
        super().__init__()
        self.size = size
        self.has_custom_mean = custom_mean is not None
        self.mean = nn.Linear(feature_dim, size or 1) if custom_mean is None else custom_mean
        self.variance = nn.Linear(feature_dim, size or 1)

    @only_reads_tensors
    def forward(self, features: Any, channels_first: bool = False) -> Tensor:
        if self.has_custom_mean:
            mean = self.mean(private_copy(features))  # a user's module may write to its inputs
            mean = reshaped_outputs(mean, self.size or 1, 1)
            width = self.variance.in_features
            features = for_variance(features.mT if channels_first else features, width, mean)
            features = pooled(features, width, 1)
        else:
            mean = self.mean(features)
        # The trunk learns from the error of the mean alone, because the variance's gradient is far noisier.
        outputs = torch.stack([mean, self.variance(features.detach())], -1)
        return outputs if self.size else outputs.squeeze(-2)


class Regression(ShippedTask):
    """One or several numbers on any scale, with a variance for the noise in the data. NaN marks a missing label.

    The network works on standardised targets. Predictions and metrics are in the targets' own units.

    Args:
        mean: The targets' mean, or each column's. By default it is measured during the first epoch with labels.
        std: Their standard deviation. Give both or neither.
        size: The number of columns, for targets (B, size). Each has its own scale.
        head: Makes a head with an output per column from the size of the features. By default it is linear.
        minimum: No prediction and no bound of an interval is below it.
        log_offset: Learn log(target + log_offset), which suits a long tail. `mean` and `std` are then those of the
            logarithm. A label below `minimum` is learnt as `minimum`.
        loss: The error that is minimised. "squared" learns the mean, and "absolute" the median. "huber" is squared up
            to one standard deviation of the targets, and absolute beyond.

    Attributes:
        loss_trains_variance: A subclass that overrides `loss` sets it to True if that loss trains the variance,
            `outputs[..., 1]`. Otherwise its loss trains only the means, and the variance learns their squared errors.
    """

    loss_trains_variance: bool | None = None

    def __init__(
        self,
        mean: float | list[float] | None = None,
        std: float | list[float] | None = None,
        size: int | None = None,
        head: HeadFactory | None = None,
        minimum: float | None = None,
        log_offset: float | None = None,
        loss: RegressionLoss = "squared",
    ) -> None:
        super().__init__(head, size=size, loss=loss)
        require_count(size=size)
        require_choice("loss", loss, get_args(RegressionLoss))
        if (mean is None) != (std is None):
            raise ValueError("Regression takes both mean and std, or neither.")
        for name, value in {"minimum": minimum, "log_offset": log_offset}.items():
            if value is not None and not math.isfinite(value):
                raise ValueError(f"{name} must be a finite number or None, not {value}.")
        if minimum is not None and log_offset is not None and minimum + log_offset < 0:
            raise ValueError(f"With a minimum of {minimum}, log_offset must be at least {-minimum}, not {log_offset}.")
        self.mean = mean
        self.std = std
        self.minimum = minimum
        self.log_offset = log_offset
        self.entry_shape = () if size is None else (int(size),)
        #: Whether the `head` came pretrained, and so returns the values themselves in place of standardised ones.
        self.head_has_units = False
        if mean is None or std is None:
            moments = _moments(0, 0, 1, self.num_columns)
        else:
            moments = _moments(SETTLED, mean, std, self.num_columns)
        self._target_scale = TargetScale.of(moments, minimum, log_offset)

    # The head

    def head_around(self, custom: nn.Module | None, feature_dim: int) -> nn.Module:
        return GaussianHead(feature_dim, self.constructor_keywords["size"], custom)

    def arranged(self, outputs: Tensor, inputs: object, targets: Tensor | None) -> Tensor:
        if not self.head_has_units:
            return outputs
        means, variances = outputs.unbind(-1)
        return torch.stack([self.without_units(means), variances], -1)

    def without_units(self, means: Tensor) -> Tensor:
        """Standardise `means` (m, B, ...) that are in the targets' units, or in those of their logarithm."""
        columns = self._target_scale.columns(means[0])
        return ((means - columns.centre) / columns.deviation).to(means.dtype)

    @property
    def needs_unbounded_outputs(self) -> bool:
        return self.has_default_prediction and self.measures_targets

    @property
    def may_have_pretrained_head(self) -> bool:
        """Whether the user's `head` may return the targets' own units. It can only while the task has no scale yet."""
        has_given_head = self.constructor_keywords["head"] is not None and not self.overrides_make_head
        has_scale = bool(self.column_state()[:, 0].any())
        return has_given_head and self.measures_targets and not has_scale

    @property
    def can_widen(self) -> bool:
        """Whether dividing the head's last layer makes up for `widen`, so that the predictions stay as they are.

        A task that learns a logarithm never needs to widen, since the logarithm brings labels in any unit near.
        """
        return self.has_default_prediction and self.has_default_head and self.log_offset is None

    # The loss

    def default_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The `targets` are standardised, as the means `outputs[..., 0]` are."""
        errors = outputs[..., 0] - targets.reshape(outputs.shape[:-1])
        match self.constructor_keywords["loss"]:
            case "absolute":
                losses = errors.abs()
            case "huber":
                losses = F.huber_loss(errors, torch.zeros_like(errors), reduction="none")
            case _:
                losses = errors.square() / 2
        return losses + self.variance_term(outputs, errors)

    def variance_term(self, outputs: Tensor, errors: Tensor) -> Tensor:
        """Zeros, with the gradient that teaches the variance these `errors`. So the logged loss stays the error's."""
        # This is the gradient that the likelihood has for a log variance. Through the softplus, the likelihood's own
        # gradient fades on both sides and spikes in between, and a spike throws the variance far up, where it stays.
        _, variance = _mean_and_variance(outputs)
        surprise = ((errors.square() + MIN_VARIANCE) / variance).detach().clamp(max=MOST_SURPRISE)
        variance_loss = outputs[..., 1] * (1 - surprise) / 2
        return variance_loss - variance_loss.detach()

    def on_output_scale(self, targets: Tensor, like: Tensor) -> Tensor:
        return self._target_scale.standardised(targets).to(like.dtype)

    # Predictions and metrics

    def default_prediction(self, outputs: Tensor) -> Prediction:
        mean, noise, spread = self._combined(outputs)
        columns = self._target_scale.columns(mean)
        squared_deviation = columns.deviation * columns.deviation
        data_variance = noise * squared_deviation
        model_variance = spread * squared_deviation
        if not self._target_scale.has_logarithm:
            value = self._target_scale.restored(mean)
            return Prediction(value, value, torch.full_like(value, torch.nan), data_variance, model_variance)

        # The squared error is least at a log-normal's mean, which lies above the exponential of the mean logarithm.
        is_log = columns.is_logarithmic
        log_variance = data_variance.minimum(squared_deviation).clamp(max=MOST_LOG_VARIANCE)
        above_median = 0 if self.constructor_keywords["loss"] == "absolute" else is_log * log_variance
        value = self._target_scale.restored(mean + above_median / (2 * columns.deviation))
        # A log-normal's variance is its squared mean times exp(variance) - 1, continued linearly past the cap.
        squared_slope = (value + columns.log_offset.nan_to_num()).square().masked_fill(~is_log, 1)
        relative = log_variance.exp() * (1 + data_variance - log_variance) - 1
        data_variance = torch.where(is_log, relative, data_variance) * squared_slope
        model_variance = model_variance * squared_slope
        return Prediction(value, value, torch.full_like(value, torch.nan), data_variance, model_variance)

    def make_metrics(self) -> dict[str, Metric]:
        columns = self.num_columns
        return {"rmse": MeanError(columns, 2), "mae": MeanError(columns, 1), "r2": R2(columns), "nll": Mean(columns)}

    def default_metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        if name == "nll":
            return (self._negative_log_density(outputs, targets),)
        value = self.default_prediction(outputs).mean
        targets = targets.reshape_as(value).to(value.dtype)
        if name == "r2":  # R² is the same in any units, and its sums of squares are accurate only near zero
            centre = self._target_scale.restored(torch.zeros_like(value[:1]))
            deviation = self._target_scale.columns(value).deviation
            return (value - centre) / deviation, (targets - centre) / deviation
        return value, targets

    def _particles(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each particle's standardised mean and variance (m, B, *E), as predictions use them."""
        means, variances = _mean_and_variance(outputs)
        if self._target_scale.has_logarithm:
            columns = self._target_scale.columns(means[0])
            deviation = columns.deviation.to(means.dtype)
            excess = (means - MOST_LOG_DEVIATIONS).clamp(min=0) * columns.is_logarithmic
            damped = MOST_LOG_DEVIATIONS + (excess * deviation).log1p() / deviation
            means = torch.where(excess > 0, damped, means)
        return means, variances

    def _combined(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The particles' mean, their mean variance and the variance of their means. Each is standardised, (B, *E)."""
        means, variances = self._particles(outputs)
        # Far from zero, float32 would round the prediction, and its variance could overflow.
        dtype = self._target_scale.columns(means[0]).centre.dtype
        return means.mean(0).to(dtype), variances.mean(0).to(dtype), means.var(0, correction=0).to(dtype)

    def _negative_log_density(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The negative log density (B, *E) of the targets, in their own units, under the particles' mixture."""
        means, variances = self._particles(outputs)
        columns = self._target_scale.columns(means[0])
        targets = targets.reshape_as(means[0])
        errors = (self.on_output_scale(targets, means) - means).square()
        log_densities = -((2 * math.pi * variances).log() + errors / variances) / 2
        log_slope = columns.deviation.log()
        if self._target_scale.has_logarithm:
            log_slope = log_slope + self._target_scale.learnt(targets) * columns.is_logarithmic
        return math.log(len(outputs)) - log_densities.logsumexp(0) + log_slope

    # Conformal prediction

    def nonconformity(self, outputs: Tensor, targets: Tensor) -> Tensor:
        mean, noise, spread = self._combined(outputs)
        targets = targets.reshape_as(mean)
        errors = (self._target_scale.standardised(targets) - mean).abs() / (noise + spread).sqrt()
        # No interval reaches below the minimum, and each one that would is cut off there.
        minimum = self._target_scale.columns(mean).minimum
        is_cut_off = (targets == minimum) & (self._target_scale.restored(mean) == minimum)
        return errors.masked_fill(is_cut_off, 0).masked_fill(targets < minimum, torch.inf)

    def region(self, outputs: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
        mean, noise, spread = self._combined(outputs)
        half_width = limits * (noise + spread).sqrt()
        return self._target_scale.restored(mean - half_width), self._target_scale.restored(mean + half_width)

    # The labels

    def is_missing(self, targets: Tensor) -> Tensor:
        return targets.isnan()  # -100 is a number like any other

    def default_check(self, labels: Tensor) -> None:
        if not self.is_dense:
            self.require_shape(labels)
        if labels.isinf().any():
            raise ValueError("its labels are finite numbers, or NaN where missing, and one is infinite")
        if self._target_scale.has_logarithm:
            values = self.by_column(labels).cpu().double()
            minimum, offset = self._target_scale.settings.T
            wrong = values[values.maximum(minimum) + offset <= 0]
            if len(wrong):
                raise ValueError(f"it learns log(label + log_offset), and one label is {wrong[0]:g}. Raise log_offset")

    # The targets' scale

    @property
    def mean_and_std(self) -> tuple[float, float]:
        """The mean and the deviation by which a task with one column standardises its targets, or their logarithm."""
        columns = self._target_scale.columns(torch.empty(0))
        return columns.centre.item(), columns.deviation.item()

    def set_scale(self, mean: float, std: float) -> None:
        """Standardise by these from now on. If the task is part of an ensemble, call that one's `refresh` next."""
        self.set_column_state(_moments(SETTLED, mean, std, len(self.column_state())))

    def widen(self, factors: Tensor) -> None:
        """Multiply each column's deviation by its factor. Call the ensemble's `refresh` next."""
        moments = self.column_state().clone()
        widened = (self._target_scale.columns(moments).deviation * factors).square()
        moments[:, 2] = torch.where(factors > 1, widened, moments[:, 2])
        self.set_column_state(moments)

    @property
    def measures_targets(self) -> bool:
        return self.mean is None

    def measure_targets(self, targets: Tensor, reduce: Reduce, weights: Tensor | None) -> None:
        weights = torch.ones_like(targets) if weights is None else over(weights, targets).expand_as(targets)
        if not self.is_dense and not self.entry_shape and len(targets):  # a subclass may have its own `labelled`
            rows = self.labelled(targets)
            targets = targets[rows]
            weights = weights[rows]
        self._target_scale.observe(self.by_column(targets), self.by_column(weights), reduce)

    def by_column(self, targets: Tensor) -> Tensor:
        """The labels (n, columns), with NaN where one is missing."""
        return targets.reshape(-1, len(self.column_state()))

    def begin_fit(self) -> None:
        self._target_scale.settle()  # the head has learnt on this scale, and another would move its predictions

    def column_state(self) -> Tensor:
        return self._target_scale.moments

    def set_column_state(self, state: Tensor) -> None:
        self._target_scale.set_moments(state)

    def get_extra_state(self) -> Tensor:
        """The moments, then `HEAD_HAS_UNITS` or 0, then the offset of the logarithm if the task learns one."""
        moments = self.column_state().flatten()
        units = moments.new_tensor([HEAD_HAS_UNITS if self.head_has_units else 0])
        offset = self._target_scale.settings[0, 1:]
        return torch.cat([moments, units, offset[offset.isfinite()]])

    def set_extra_state(self, state: Tensor) -> None:
        shape = self.column_state().shape
        moments = state[: shape.numel()].reshape(shape).clone()
        units, *offsets = state[shape.numel() :].tolist()
        self.head_has_units = units == HEAD_HAS_UNITS
        log_offset = offsets[0] if offsets else None
        if log_offset is not None or self._target_scale.has_logarithm:  # a subclass may use this name for its own ends
            self.log_offset = log_offset
        minimum = self._target_scale.settings[0, 0].item()
        self._target_scale = TargetScale.of(moments, minimum, log_offset)

    # Running several tasks as one

    def group_key(self) -> Hashable:
        if self.entry_shape:
            return None
        return self.measures_targets, self.constructor_keywords["loss"]

    def merged(self, tasks: Sequence[ShippedTask]) -> ShippedTask:
        merged = super().merged(tasks)
        scales = [cast(Regression, task)._target_scale for task in tasks]
        merged._target_scale = TargetScale.joined(scales)
        return merged


def _mean_and_variance(outputs: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = outputs.unbind(-1)
    return mean, F.softplus(variance) + MIN_VARIANCE


def _moments(count: int, mean: float | list[float], std: float | list[float], columns: int) -> Tensor:
    """The count, the mean and the variance of each column, as a tensor (columns, 3)."""
    centres = _per_column(mean, columns)
    deviations = _per_column(std, columns)
    require_positive(std=float(deviations.min()))
    return torch.stack([torch.full_like(centres, count), centres, deviations.square()], 1)


def _per_column(value: float | list[float], columns: int) -> Tensor:
    values = torch.as_tensor(value, dtype=torch.float64).flatten()
    if len(values) not in (1, columns) or not values.isfinite().all():
        raise ValueError(f"mean and std must each be a finite number, or one for each of {columns} columns: {value}.")
    return values.expand(columns)
