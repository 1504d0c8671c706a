"""The task that predicts a number."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torchmetrics import MeanAbsoluteError, MeanSquaredError, Metric, R2Score

from mtl_mwgrad.checks import require_positive
from mtl_mwgrad.flow.kernel import Reduce
from mtl_mwgrad.flow.simplex import widest_float
from mtl_mwgrad.tasks.task import Prediction, Task, mean_metric, require_one_label_per_row

#: In units of the targets' variance. It keeps the likelihood finite on noise-free data.
MIN_VARIANCE = 1e-4


class GaussianHead(nn.Module):
    """Outputs (B, 2): the standardised mean, and the variance before its softplus."""

    def __init__(self, feature_dim: int) -> None:
        super().__init__()
        self.mean = nn.Linear(feature_dim, 1)
        self.variance = nn.Linear(feature_dim, 1)

    def forward(self, features: Tensor) -> Tensor:
        # The trunk learns from the squared error alone: the variance's gradient is far noisier.
        return torch.cat([self.mean(features), self.variance(features.detach())], -1)


class Regression(Task):
    """A number on any scale, with a variance for the noise in the data. NaN is missing.

    The network works on standardised targets; predictions and metrics are in the targets' own units.

    Args:
        mean: The targets' mean. By default it is measured during the first epoch.
        std: Their standard deviation. Give both or neither.
    """

    def __init__(self, mean: float | None = None, std: float | None = None) -> None:
        super().__init__()
        if (mean is None) != (std is None):
            raise ValueError("Regression takes both mean and std, or neither.")
        require_positive(std=std)
        self.mean, self.std = mean, std
        # Python floats stay in double precision whatever the model's dtype and device.
        self._count, self._centre, self._variance = 0.0, mean or 0.0, (std or 1.0) ** 2

    @property
    def _scale(self) -> float:
        return math.sqrt(self._variance) or abs(self._centre) or 1.0

    def make_head(self, feature_dim: int) -> nn.Module:
        return GaussianHead(feature_dim)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        mean, variance = _mean_and_variance(outputs)
        squared_error = (mean - self._standardised(targets, outputs)).square()
        variance_loss = (variance.log() + squared_error.detach() / variance) / 2
        # The variance adds a gradient but no value, so that the logged loss stays half the squared error.
        return squared_error / 2 + (variance_loss - variance_loss.detach())

    def predict(self, outputs: Tensor) -> Prediction:
        # Far from zero, float32 would round the prediction, and its variance could overflow.
        means, variances = _mean_and_variance(outputs.to(widest_float(outputs.device)))
        mean = means.mean(0) * self._scale + self._centre
        noise, disagreement = variances.mean(0), means.var(0, correction=0)
        unknown = torch.full_like(mean, torch.nan)
        return Prediction(mean, mean, unknown, noise * self._scale**2, disagreement * self._scale**2)

    def make_metrics(self) -> dict[str, Metric]:
        return {
            "rmse": MeanSquaredError(squared=False),
            "mae": MeanAbsoluteError(),
            "r2": R2Score(),
            "nll": mean_metric(),
        }

    def metric_inputs(self, name: str, outputs: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
        means, variances = _mean_and_variance(outputs)
        targets = self._standardised(targets, outputs)
        if name != "nll":
            return means.mean(0), targets
        log_densities = -((2 * math.pi * variances).log() + (targets - means).square() / variances) / 2
        return (math.log(len(outputs)) - log_densities.logsumexp(0),)

    def report(self, figures: dict[str, float]) -> dict[str, float]:
        scaled = {name: figures[name] * self._scale for name in ("rmse", "mae") if name in figures}
        shifted = {name: figures[name] + math.log(self._scale) for name in ("nll",) if name in figures}
        return figures | scaled | shifted

    def labelled(self, targets: Tensor) -> Tensor:
        return super().labelled(targets.float())  # -100 is a number like any other

    def check_labels(self, labels: Tensor) -> None:
        require_one_label_per_row(labels)
        if not labels.isfinite().all():
            raise ValueError("its labels are finite numbers, or NaN where missing, and one is infinite")

    def observe(self, targets: Tensor, reduce: Reduce) -> None:
        """Merge the batch into the running mean and variance (Chan et al.'s update)."""
        if self.mean is not None:
            return
        labels = targets[self.labelled(targets)].flatten().to(widest_float(targets.device))
        count, total = reduce(torch.stack([labels.new_tensor(len(labels)), labels.sum()])).tolist()
        if not count:
            return
        variance = reduce((labels - total / count).square().sum()).item() / count
        self._count += count
        share, shift = count / self._count, total / count - self._centre
        self._centre += share * shift
        self._variance = (1 - share) * (self._variance + share * shift**2) + share * variance

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self._count, self._centre, self._variance], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self._count, self._centre, self._variance = state.tolist()

    def _standardised(self, targets: Tensor, like: Tensor) -> Tensor:
        return ((targets.flatten().to(widest_float(targets.device)) - self._centre) / self._scale).to(like.dtype)


def _mean_and_variance(outputs: Tensor) -> tuple[Tensor, Tensor]:
    return outputs[..., 0], F.softplus(outputs[..., 1]) + MIN_VARIANCE
