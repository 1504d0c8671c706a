"""The particles' heads: making them, handing each the features that it takes, and running them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import quoted
from mtl_mwgrad.models import calling, factories
from mtl_mwgrad.models.feature_layout import TRUNK, FeatureReader, are_by_task, entry_source
from mtl_mwgrad.models.stacked import ParticleNetworks, Stacked
from mtl_mwgrad.structures import tensors_in, with_tensors, zip_tensors
from mtl_mwgrad.tasks.features import pooled, with_padding_filled
from mtl_mwgrad.tasks.group import TaskGroup
from mtl_mwgrad.tasks.regression import MeanAndVarianceHead, Regression
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Task


@runtime_checkable
class Branching(Protocol):
    """A trunk that makes the first part of each task's head, such as a gate or a decoder."""

    def make_branch(self, task: Task) -> nn.Module: ...


class Heads(nn.ModuleList):
    """For each group of tasks, the particles' heads."""

    def __init__(self, groups: Sequence[ParticleNetworks] = (), have_branches: bool = False) -> None:
        super().__init__(groups)
        #: Whether each head begins with a branch that the trunk made. A branch takes the features as they are.
        self.have_branches = have_branches

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> ParticleNetworks: ...  # type: ignore[override]

        def __iter__(self) -> Iterator[ParticleNetworks]: ...


def make_heads(
    tasks: Mapping[str, Task], num_particles: int, feature_dim: int, branching: Branching | None
) -> dict[str, list[nn.Module]]:
    """By task name, a fresh head for each particle."""

    def make_head(task: Task) -> nn.Module:
        head = task.make_head(feature_dim)
        return head if branching is None else nn.Sequential(branching.make_branch(task), head)

    return {name: [make_head(task) for _ in range(num_particles)] for name, task in tasks.items()}


def joined_heads(by_task: Mapping[str, list[nn.Module]], groups: Sequence[TaskGroup], have_branches: bool) -> Heads:
    heads = Heads(have_branches=have_branches)
    for group in groups:
        if group.has_linear_head:
            by_particle = zip(*(by_task[name] for name in group.names), strict=True)
            heads.append(Stacked([list(own) for own in by_particle]))
        else:
            (name,) = group.names
            heads.append(nn.ModuleList(factories.checked(f"head of {name!r}", by_task[name])))
    return heads


def require_fitting_features(features: Any, groups: Sequence[TaskGroup], reader: FeatureReader) -> None:
    """Refuse features that the default heads cannot take. A head that the user made may take any entry."""
    if not are_by_task(features, reader.task_names):
        _require_shape(features, reader.feature_dim)
        return
    for group in groups:
        if group.members[0].has_default_head:
            for name in group.names:
                _require_shape(features[name], reader.feature_dim)


def head_inputs(heads: Heads, index: int, group: TaskGroup, features: Any, reader: FeatureReader) -> Any:
    """What the heads of the `group` receive, which is the group at `index`."""
    by_source = _features_by_source(group, features, reader)
    is_by_task = TRUNK not in by_source
    if heads.have_branches:
        entries = list(by_source.values())
    else:
        reader = reader.for_entries() if is_by_task else reader
        entries = [_head_input(group, source, entry, reader) for source, entry in by_source.items()]
    is_one_tensor = len(entries) == 1 and isinstance(entries[0], Tensor)
    if is_one_tensor or not isinstance(heads[index], Stacked):
        return entries[0]
    if is_by_task:
        group.require_same_rows({name: tensors_in(features[name])[0].shape[1] for name in group.names})
    return zip_tensors(_along_tasks, entries)


def head_outputs(
    heads: Heads, index: int, group: TaskGroup, features: Any, reader: FeatureReader, targets: Tensor | None
) -> Tensor:
    """The outputs (m, B, ...) of the `group`, which is the group at `index`."""
    networks = heads[index]
    received = head_inputs(heads, index, group, features, reader)
    if isinstance(networks, Stacked):
        outputs = networks(received)
        return outputs.squeeze(2) if len(group) == 1 else outputs
    task = group.task
    if not isinstance(task, ShippedTask):
        return _run_each(networks, received)
    keywords = {}
    if isinstance(networks[0], MeanAndVarianceHead) and not task.has_default_head:
        # The user's module takes the features as they are, and the variance beside it must know their layout.
        ((source, entry),) = _features_by_source(group, features, reader).items()
        keywords["channels_first"] = reader.has_channels_first(source, entry)
    with group.named_errors():
        outputs = _run_each(networks, received, **keywords)
        if task.is_dense:
            outputs = _with_padding_zeroed(outputs, reader.padding(TRUNK, features), task)
        return task.arranged(outputs, reader.inputs, targets)


def _require_shape(features: Any, feature_dim: int) -> None:
    if isinstance(features, Tensor):
        if features.ndim > 2 and feature_dim in (features.shape[2], features.shape[-1]):
            return
        found = f"shape {tuple(features.shape[1:])}"
    elif tensors_in(features):
        return
    else:
        found = f"a {type(features).__name__}"
    raise ValueError(
        f"The trunk must return features of shape (batch, {feature_dim}), (batch, tokens, {feature_dim}) or (batch, "
        f"{feature_dim}, height, width), or a tuple, list or dict of tensors, and returned {found}. Correct "
        "feature_dim or the trunk's last layer."
    )


def _features_by_source(group: TaskGroup, features: Any, reader: FeatureReader) -> dict[str, Any]:
    """The entries of the group's tasks if the trunk returns one for each task, and otherwise all that it returns."""
    if are_by_task(features, reader.task_names):
        return {entry_source(name): features[name] for name in group.names}
    return {TRUNK: features}


def _head_input(group: TaskGroup, source: str, features: Any, reader: FeatureReader) -> Any:
    """A linear head takes the mean of the real tokens, or of the pixels. Other heads take the tokens or the maps."""
    if not isinstance(features, Tensor):
        if group.members[0].has_default_head:
            raise ValueError(
                f"The trunk returns a {type(features).__name__}, and the task {group.names[0]!r} takes one tensor. "
                f"Give it a `head` of your own, or return a dict with an entry for each of {quoted(reader.task_names)}."
            )
        return features
    if features.ndim == 3:
        return features
    padding = reader.padding(source, features)
    if padding is not None:
        features = with_padding_filled(features, padding)
    elif reader.has_channels_first(source, features) and group.members[0].has_default_head:
        features = features.mT
    if not group.has_linear_head:
        return features
    with group.named_errors():
        return pooled(features, reader.feature_dim, 2)


def _along_tasks(tensors: tuple[Tensor, ...]) -> Tensor:
    """(m, B, k, ...) from each task's tensor. A tensor that they all share is not repeated: (m, B, 1, ...)."""
    if all(tensor is tensors[0] for tensor in tensors):
        return tensors[0][:, :, None]
    return torch.stack(tensors, 2)


def _run_each(heads: nn.ModuleList, features: Any, **keywords: Any) -> Tensor:
    """Run each particle's head on its own part of the features (m, B, ...)."""
    by_particle = [tensor.unbind() for tensor in tensors_in(features)]
    outputs = []
    for head, *own in zip(heads, *by_particle, strict=True):
        outputs.append(calling.run(head, with_tensors(features, own), **keywords))
    if not isinstance(outputs[0], Tensor):
        raise ValueError(f"A head must return one tensor, and gave a {type(outputs[0]).__name__}. Join its parts.")
    return torch.stack(outputs)


def _with_padding_zeroed(outputs: Tensor, padding: Tensor | None, task: ShippedTask) -> Tensor:
    """A dense head's outputs on tokens, with zeros at the padding (B, T), so that the heads' kernel ignores it."""
    if padding is None or outputs.ndim != 4:
        return outputs
    if isinstance(task, Regression):  # its outputs are (m, B, channels, T)
        num_tokens = outputs.shape[3]
        mask = padding[:, None]
    else:  # a segmentation's are (m, B, T, classes)
        num_tokens = outputs.shape[2]
        mask = padding[..., None]
    return outputs.masked_fill(mask, 0) if num_tokens == padding.shape[1] else outputs
