"""Mixtures of experts. What several tasks reach is the trunk, and a task's `Gate` is a part of its head."""

from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.models.mlp import layer_inputs
from mtl_mwgrad.shipped import shipped


@shipped
class PLE(nn.Module):
    """Progressive layered extraction (Tang et al., 2020): each task mixes shared experts with some of its own.

    Args:
        in_features: Size of an input. A backbone supplies it, and on the command line so does a table.
        feature_dim: Units in each layer.
        shared_experts: Experts per level that all tasks use.
        task_experts: Experts per level that each task has to itself.
        levels: How often the experts' outputs are mixed.
        depth: Layers in each expert.
        tower_depth: Layers of each task after its last gate.
        dropout: Dropout probability after each layer.
        task_names: The model supplies them.
    """

    def __init__(
        self,
        in_features: int | None = None,
        feature_dim: int = 64,
        shared_experts: int = 4,
        task_experts: int = 2,
        levels: int = 2,
        depth: int = 1,
        tower_depth: int = 1,
        dropout: float = 0.0,
        task_names: list[str] | None = None,
    ) -> None:
        super().__init__()
        require_count(shared_experts=shared_experts, levels=levels, depth=depth)
        require_count(0, task_experts=task_experts, tower_depth=tower_depth)
        if levels > 1 and not task_names:
            raise ValueError("PLE needs task_names. Make it the model's trunk, or pass them yourself.")
        *below, size = layer_inputs(type(self), in_features, feature_dim, levels)
        # Sorted, so that the weights fit a model that lists its tasks in another order.
        self.feature_dim, self.task_names = feature_dim, sorted(task_names or ())
        self._gate = (size, feature_dim, shared_experts, task_experts, depth, tower_depth, dropout)
        sizes = (feature_dim, len(self.task_names), shared_experts, task_experts, depth, dropout)
        self.levels = nn.Sequential(*(Level(width, *sizes) for width in below))
        self.experts = experts(shared_experts, size, feature_dim, depth, dropout)

    def make_branch(self, task: nn.Module) -> "Gate":
        return Gate(*self._gate)

    def forward(self, inputs: Tensor) -> Any:
        """The shared experts' outputs (B, E, F) and the gate's input: for all tasks, or by task name."""
        streams = self.levels(inputs.flatten(1)[:, None])
        shared = self.experts(streams[..., -1:, :])
        if not self.levels:
            return shared, streams[:, 0].expand(*shared.shape[:-2], -1)
        return {name: (shared, own) for name, own in zip(self.task_names, streams.unbind(-2), strict=False)}


@shipped
class MMoE(PLE):
    """The multi-gate mixture of experts (Ma et al., 2018): all experts are shared, and each task has a gate.

    Args:
        in_features: Size of an input. A backbone supplies it, and on the command line so does a table.
        feature_dim: Units in each layer.
        experts: The number of experts.
        depth: Layers in each expert.
        tower_depth: Layers of each task after its gate.
        dropout: Dropout probability after each layer.
    """

    def __init__(
        self,
        in_features: int | None = None,
        feature_dim: int = 64,
        experts: int = 8,
        depth: int = 2,
        tower_depth: int = 1,
        dropout: float = 0.0,
    ) -> None:
        require_count(experts=experts)
        super().__init__(in_features, feature_dim, experts, 0, 1, depth, tower_depth, dropout)


class Level(nn.Module):
    """From the inputs, or a stream per task and a shared one (..., B, K + 1, D), to such streams."""

    readers: Tensor  # (E,): the stream that each expert reads
    is_closed: Tensor  # (K + 1, E): a task's gate does not take the other tasks' experts

    def __init__(self, size: int, width: int, tasks: int, shared: int, own: int, depth: int, dropout: float) -> None:
        super().__init__()
        readers = torch.tensor([*range(tasks)] * own + [tasks] * shared)
        streams = torch.arange(tasks + 1)[:, None]
        self.register_buffer("readers", readers, persistent=False)
        self.register_buffer("is_closed", (readers != streams) & (readers < tasks) & (streams < tasks), False)
        self.experts = experts(len(readers), size, width, depth, dropout)
        self.gates = ExpertLinear(tasks + 1, size, len(readers))

    def forward(self, streams: Tensor) -> Tensor:
        outputs = self.experts(streams if streams.shape[-2] == 1 else streams.index_select(-2, self.readers))
        return self.gates(streams).masked_fill(self.is_closed, -torch.inf).softmax(-1) @ outputs


@shipped
class Gate(nn.Module):
    """One task's own experts, its gate and its tower."""

    def __init__(self, size: int, width: int, shared: int, own: int, depth: int, tower: int, dropout: float) -> None:
        super().__init__()
        self.scores = ExpertLinear(1, size, shared + own)
        self.experts = experts(own, size, width, depth if own else 0, dropout)
        self.tower = experts(1, width, width, tower, dropout)
        #: (..., E): the experts' mean shares in the latest training batch, the shared ones first.
        self.usage: Tensor | None = None

    def forward(self, features: tuple[Tensor, Tensor]) -> Tensor:
        """(B, E, F) and (B, D) to (B, F). Stacked, all three have the axes (m, B, k) in place of B."""
        is_stacked = features[1].ndim > 2
        shared, inputs = (part.transpose(1, 2) for part in features) if is_stacked else features
        shares, count = self.scores(inputs[..., None, :])[..., 0, :].softmax(-1), shared.shape[-2]
        if self.training:
            self.usage = shares.detach().mean(-2)
        mixed = torch.einsum("...e,...ef->...f", shares[..., :count], shared)
        if self.experts:
            mixed = mixed + (shares[..., count:, None] * self.experts(inputs[..., None, :])).sum(-2)
        mixed = self.tower(mixed[..., None, :])[..., 0, :]
        return mixed.transpose(1, 2) if is_stacked else mixed


class ExpertLinear(nn.Module):
    """E linear layers at once: (..., B, E, in), or (..., B, 1, in) for them all, to (..., B, E, out)."""

    def __init__(self, count: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(count, outputs, inputs).uniform_(-1, 1) / inputs**0.5)
        self.bias = nn.Parameter(torch.empty(1, count * outputs).uniform_(-1, 1) / inputs**0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        shape = self.weight.shape[-3:-1]
        if inputs.shape[-2] == 1:
            return (inputs[..., 0, :] @ self.weight.flatten(-3, -2).mT + self.bias).unflatten(-1, shape)
        return (inputs.transpose(-2, -3) @ self.weight.mT).transpose(-2, -3) + self.bias.unflatten(-1, shape)


def experts(count: int, size: int, width: int, depth: int, dropout: float) -> nn.Sequential:
    sizes = [size, *[width] * depth][:depth]
    return nn.Sequential(
        *(part for n in sizes for part in (ExpertLinear(count, n, width), nn.SiLU(), nn.Dropout(dropout)))
    )
