"""m networks, each a trunk with one head per task."""

from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.tasks.task import Prediction, Task


class Ensemble(nn.Module):
    """The particles. A plain loop runs them: on a CPU it beats `vmap`, and it takes any module."""

    def __init__(
        self,
        trunk: Callable[[], nn.Module],
        tasks: Mapping[str, Task],
        num_particles: int,
        feature_dim: int | None,
    ) -> None:
        super().__init__()
        require_count(num_particles=num_particles, feature_dim=feature_dim)
        if not tasks or not all(isinstance(name, str) and isinstance(t, Task) for name, t in tasks.items()):
            raise ValueError("tasks must map at least one name to a Task, as in {'kind': Classification(3)}.")
        if isinstance(trunk, nn.Module):
            raise TypeError("trunk must make a fresh module per call: pass `lambda: copy.deepcopy(module)`.")
        self.trunks = _particles("trunk", (trunk() for _ in range(num_particles)))
        self.feature_dim = feature_dim or _declared_feature_dim(self.trunks[0])
        # Lists, because a ModuleDict refuses names such as "type" or "size.cm".
        self.names = list(tasks)
        self.task_list = nn.ModuleList(deepcopy(task) for task in tasks.values())
        self.heads = nn.ModuleList(
            _particles(f"head of {name!r}", (task.make_head(self.feature_dim) for _ in range(num_particles)))
            for name, task in tasks.items()
        )
        #: Turns stored inputs into the trunks' inputs. It comes from the DataModule.
        self.encoder: nn.Module | None = None

    @property
    def tasks(self) -> dict[str, Task]:
        return dict(zip(self.names, self.task_list, strict=True))  # type: ignore[arg-type]

    def features(self, inputs: Any) -> Tensor:
        """(m, B, F)."""
        if self.encoder is not None:
            inputs = self.encoder(inputs)
        features = [trunk(inputs) for trunk in self.trunks]
        first = features[0]
        if not isinstance(first, Tensor) or first.ndim < 2 or first.shape[1] != self.feature_dim:
            found = f"shape {tuple(first.shape)}" if isinstance(first, Tensor) else f"a {type(first).__name__}"
            raise ValueError(
                f"The trunk must return features of shape (batch, {self.feature_dim}), and returned {found}. "
                "Correct feature_dim or the trunk's last layer."
            )
        return torch.stack(features)

    def head_outputs(self, task_index: int, features: Tensor) -> Tensor:
        """One task's outputs (m, B, ...) from `features` (m, B, F)."""
        heads: Any = self.heads[task_index]
        return torch.stack([head(own) for head, own in zip(heads, features.unbind(), strict=True)])

    def outputs(self, inputs: Any) -> dict[str, Tensor]:
        features = self.features(inputs)
        return {name: self.head_outputs(index, features) for index, name in enumerate(self.names)}

    def forward(self, inputs: Any) -> dict[str, Prediction]:
        tasks = self.tasks
        return {name: tasks[name].predict(outputs) for name, outputs in self.outputs(inputs).items()}


def trainable(particles: Any) -> list[nn.Parameter]:
    """The parameters that move, particle after particle. Tied ones count once."""
    return [parameter for parameter in particles.parameters() if parameter.requires_grad]


def _particles(what: str, modules: Iterable[nn.Module]) -> nn.ModuleList:
    made = list(modules)
    if not all(isinstance(module, nn.Module) for module in made):
        raise TypeError(f"The {what} must be an nn.Module, and its factory returned {type(made[0]).__name__}.")
    particles = nn.ModuleList(made)
    if any(nn.parameter.is_lazy(parameter) for parameter in particles.parameters()):
        raise ValueError(f"The {what} has lazy layers: run one batch through it inside its factory.")
    shapes = [[parameter.shape for parameter in trainable(module)] for module in made]
    if any(own != shapes[0] for own in shapes):
        raise ValueError(f"The {what} must have the same trainable parameters in every particle.")
    if len(trainable(particles)) != len(made) * len(shapes[0]):
        raise ValueError(
            f"The particles share trainable parameters of the {what}. Its factory must build them anew, or "
            "return copy.deepcopy(module)."
        )
    return particles


def _declared_feature_dim(trunk: nn.Module) -> int:
    declared = getattr(trunk, "feature_dim", None)
    if not isinstance(declared, int):
        raise ValueError(
            f"Set feature_dim, the size of the features that {type(trunk).__name__} returns "
            "(--model.feature_dim on the command line)."
        )
    return declared
