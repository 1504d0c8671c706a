"""Converting between a regression's targets and the standardised values that its network learns."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.simplex import widest_float

#: It stands in place of a column's count of labels once no further label may change the column's scale.
SETTLED = -1


class Columns(NamedTuple):
    """Each column's scale, shaped to broadcast over values (B, columns, ...)."""

    centre: Tensor
    deviation: Tensor
    minimum: Tensor  # -inf where there is none
    log_offset: Tensor  # NaN where the targets are learnt as they are

    @property
    def is_logarithmic(self) -> Tensor:
        return ~self.log_offset.isnan()


class TargetScale(nn.Module):
    """Takes the logarithm of each column that asks for one, and then standardises every column.

    Its tensors are not buffers, so that they stay in float64 whatever the model's dtype and device.

    Args:
        moments: (columns, 3), the count, mean and variance of the learnt values. A count of `SETTLED` ends the
            measuring.
        settings: (columns, 2), the minimum and the offset of the logarithm, as `Columns` has them.
    """

    def __init__(self, moments: Tensor, settings: Tensor) -> None:
        super().__init__()
        self.moments = moments.cpu().double()
        self.settings = settings.cpu().double()
        self.has_minimum = bool(self.settings[:, 0].isfinite().any())
        self.has_logarithm = bool(self.settings[:, 1].isfinite().any())
        self._on_device: Tensor | None = None

    @classmethod
    def of(cls, moments: Tensor, minimum: float | None, log_offset: float | None) -> "TargetScale":
        """Make a scale whose columns all have the same minimum and the same offset."""
        minimum = -math.inf if minimum is None else minimum
        log_offset = math.nan if log_offset is None else log_offset
        return cls(moments, torch.tensor([[minimum, log_offset]] * len(moments), dtype=torch.float64))

    @classmethod
    def joined(cls, scales: Sequence["TargetScale"]) -> "TargetScale":
        return cls(torch.cat([scale.moments for scale in scales]), torch.cat([scale.settings for scale in scales]))

    def set_moments(self, moments: Tensor) -> None:
        self.moments = moments.cpu().double()
        self._on_device = None

    def columns(self, like: Tensor) -> Columns:
        """The columns' scales on the device of `like` (B, columns, ...), in the widest float that it has."""
        if self._on_device is None or self._on_device.device != like.device:
            _, centre, variance = self.moments.T
            if_constant = centre.abs().masked_fill(centre == 0, 1)
            deviation = torch.where(variance > 0, variance.sqrt(), if_constant)
            table = torch.stack([centre, deviation, *self.settings.T])
            self._on_device = table.to(widest_float(like.device)).to(like.device)
        further_axes = [1] * (like.ndim - 2)
        return Columns(*self._on_device.reshape(4, -1, *further_axes).unbind())

    def learnt(self, values: Tensor) -> Tensor:
        """Values (B, columns, ...) in the targets' units, after any logarithm and before the standardisation."""
        columns = self.columns(values)
        values = values.to(columns.centre.dtype)
        if not self.has_logarithm:
            return values
        # The zeros that stand in for missing labels must stay finite too.
        positive = (values.maximum(columns.minimum) + columns.log_offset).clamp(min=torch.finfo(values.dtype).tiny)
        return torch.where(columns.is_logarithmic, positive.log(), values)

    def standardised(self, values: Tensor) -> Tensor:
        columns = self.columns(values)
        return (self.learnt(values) - columns.centre) / columns.deviation

    def restored(self, standardised: Tensor) -> Tensor:
        """The inverse of `standardised`, but never below the minimum."""
        columns = self.columns(standardised)
        values = standardised.to(columns.centre.dtype) * columns.deviation + columns.centre
        if self.has_logarithm:
            logs = values.masked_fill(~columns.is_logarithmic, 0)  # or an overflow there would spoil a gradient
            values = torch.where(columns.is_logarithmic, logs.exp() - columns.log_offset, values)
        return values.maximum(columns.minimum) if self.has_minimum else values

    def observe(self, labels: Tensor, weights: Tensor, reduce: Reduce) -> None:
        """Merge labels (n, columns), with NaN where missing, into the running moments (Chan et al.'s update)."""
        values = self.learnt(labels)
        weights = weights.to(values.dtype).masked_fill(values.isnan(), 0)
        count, total = reduce(torch.stack([weights.sum(0), (weights * values).nansum(0)]))
        squares = reduce((weights * (values - total / count).square()).nansum(0))
        count, mean, variance = torch.stack([count, total / count, squares / count]).cpu().double()

        old_count, old_mean, old_variance = self.moments.T
        share = count / (old_count + count)
        shift = mean - old_mean
        new_mean = old_mean + share * shift
        new_variance = (1 - share) * (old_variance + share * shift**2) + share * variance
        merged = torch.stack([old_count + count, new_mean, new_variance], 1)
        is_measured = (count > 0) & (old_count != SETTLED)
        self.set_moments(torch.where(is_measured[:, None], merged, self.moments))

    def settle(self) -> None:
        """End the measuring of each column that has a scale already."""
        moments = self.moments.clone()
        has_scale = (moments != moments.new_tensor([0, 0, 1])).any(1)
        moments[has_scale, 0] = SETTLED
        self.set_moments(moments)

    def _apply(self, *arguments: Any, **keywords: Any) -> Any:
        """torch calls it when the model moves to another device or dtype."""
        self._on_device = None
        return super()._apply(*arguments, **keywords)
