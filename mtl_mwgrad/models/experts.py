"""Mixtures of experts. The trunk is what several tasks use. What one task uses alone, its `Gate`, is part of its head.

In shapes, E counts the experts and K the tasks, and D is the size of a layer's inputs.
"""

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.copies import only_reads_tensors
from mtl_mwgrad.models.mlp import layer_inputs

#: What a `Gate` takes: the shared experts' outputs (B, E, F), and the inputs (B, D) from which it scores them.
GateInputs = tuple[Tensor, Tensor]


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
        task_names: The names of the tasks. The model supplies them.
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
        *level_sizes, last_size = layer_inputs(type(self), in_features, feature_dim, levels)
        self.constructor_keywords = {
            "in_features": in_features,
            "feature_dim": feature_dim,
            "shared_experts": shared_experts,
            "task_experts": task_experts,
            "levels": levels,
            "depth": depth,
            "tower_depth": tower_depth,
            "dropout": dropout,
            "task_names": task_names,
        }
        self.feature_dim = feature_dim
        # Sorted, so that the weights fit a model that lists its tasks in another order.
        self.task_names = sorted(task_names or ())
        #: The arguments of each task's `Gate`, which mixes the last level's experts.
        self._gate = (last_size, feature_dim, shared_experts, task_experts, depth, tower_depth, dropout)
        num_tasks = len(self.task_names)
        self.levels = nn.Sequential()
        for size in level_sizes:
            self.levels.append(Level(size, feature_dim, num_tasks, shared_experts, task_experts, depth, dropout))
        self.experts = _experts(shared_experts, last_size, feature_dim, depth, dropout)

    def make_branch(self, task: nn.Module) -> "Gate":
        """The first part of a task's head."""
        return Gate(*self._gate)

    @only_reads_tensors
    def forward(self, inputs: Tensor) -> GateInputs | dict[str, GateInputs]:
        """What the gates take. With one level it is the same for all tasks, and otherwise each task has its own."""
        streams = self.levels(inputs.flatten(1)[:, None])
        shared = self.experts(streams[..., -1:, :])
        if not self.levels:
            return shared, streams[:, 0].expand(*shared.shape[:-2], -1)
        of_tasks = streams.unbind(-2)[:-1]  # the last stream is the shared one
        return {name: (shared, own) for name, own in zip(self.task_names, of_tasks, strict=True)}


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
        super().__init__(
            in_features,
            feature_dim,
            shared_experts=experts,
            task_experts=0,
            levels=1,
            depth=depth,
            tower_depth=tower_depth,
            dropout=dropout,
        )
        self.constructor_keywords = {
            "in_features": in_features,
            "feature_dim": feature_dim,
            "experts": experts,
            "depth": depth,
            "tower_depth": tower_depth,
            "dropout": dropout,
        }


class Level(nn.Module):
    """One of PLE's levels before the last. It gives a stream for each task and a shared one: (..., B, K + 1, F).

    It takes such streams from the level before, or the inputs (..., B, 1, D) if it is the first.
    """

    readers: Tensor  # (E,): the stream that each expert reads
    is_closed: Tensor  # (K + 1, E): a task's gate does not take the other tasks' experts

    def __init__(
        self, size: int, width: int, num_tasks: int, shared_experts: int, task_experts: int, depth: int, dropout: float
    ) -> None:
        super().__init__()
        shared_stream = num_tasks
        readers = torch.tensor(list(range(num_tasks)) * task_experts + [shared_stream] * shared_experts)
        streams = torch.arange(num_tasks + 1)[:, None]
        is_closed = (readers != streams) & (readers != shared_stream) & (streams != shared_stream)
        self.register_buffer("readers", readers, persistent=False)
        self.register_buffer("is_closed", is_closed, persistent=False)
        self.experts = _experts(len(readers), size, width, depth, dropout)
        self.gates = ExpertLinear(num_tasks + 1, size, len(readers))

    def forward(self, streams: Tensor) -> Tensor:
        outputs = self.experts(streams if streams.shape[-2] == 1 else streams.index_select(-2, self.readers))
        shares = self.gates(streams).masked_fill(self.is_closed, -torch.inf).softmax(-1)
        return shares @ outputs


class Gate(nn.Module):
    """What one task has to itself: its own experts, the gate that mixes them with the shared ones, and its tower."""

    def __init__(
        self,
        size: int,
        width: int,
        shared_experts: int,
        task_experts: int,
        depth: int,
        tower_depth: int,
        dropout: float,
    ) -> None:
        super().__init__()
        self.scores = ExpertLinear(1, size, shared_experts + task_experts)
        self.experts = _experts(task_experts, size, width, depth if task_experts else 0, dropout)
        self.tower = _experts(1, width, width, tower_depth, dropout)
        #: (..., E): the experts' mean shares in the latest training batch, with the shared experts first.
        self.usage: Tensor | None = None

    @only_reads_tensors
    def forward(self, features: GateInputs) -> Tensor:
        """From (B, E, F) and (B, D) to (B, F). If it is stacked, all three have the axes (m, B, k) in place of B."""
        shared, inputs = features
        is_stacked = inputs.ndim > 2
        if is_stacked:  # the parameters' axes (m, k) must come first
            shared = shared.transpose(1, 2)
            inputs = inputs.transpose(1, 2)
        shares = self.scores(inputs[..., None, :])[..., 0, :].softmax(-1)
        if self.training:
            self.usage = shares.detach().mean(-2)
        num_shared = shared.shape[-2]
        mixed = torch.einsum("...e,...ef->...f", shares[..., :num_shared], shared)
        if self.experts:
            mixed = mixed + (shares[..., num_shared:, None] * self.experts(inputs[..., None, :])).sum(-2)
        mixed = self.tower(mixed[..., None, :])[..., 0, :]
        return mixed.transpose(1, 2) if is_stacked else mixed


class ExpertLinear(nn.Module):
    """E linear layers at once. From (..., B, E, in), or from (..., B, 1, in) for them all, to (..., B, E, out)."""

    def __init__(self, count: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(count, outputs, inputs).uniform_(-1, 1) / inputs**0.5)
        self.bias = nn.Parameter(torch.empty(1, count * outputs).uniform_(-1, 1) / inputs**0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        shape = self.weight.shape[-3:-1]  # (E, out)
        if inputs.shape[-2] == 1:
            return (inputs[..., 0, :] @ self.weight.flatten(-3, -2).mT + self.bias).unflatten(-1, shape)
        return (inputs.transpose(-2, -3) @ self.weight.mT).transpose(-2, -3) + self.bias.unflatten(-1, shape)


def _experts(count: int, size: int, width: int, depth: int, dropout: float) -> nn.Sequential:
    """`count` experts side by side, each of `depth` layers, from `size` inputs to `width` features."""
    layers = nn.Sequential()
    for index in range(depth):
        layers.extend([ExpertLinear(count, width if index else size, width), nn.SiLU(), nn.Dropout(dropout)])
    return layers
