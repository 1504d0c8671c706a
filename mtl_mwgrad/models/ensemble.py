"""The particles: m networks, each a trunk with one head per task, behind an optional backbone that they share.

Shapes use these letters: m particles, B rows, F features, T tokens, h × w pixels, and k tasks in a group.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict
from itertools import product
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.models import calling, factories
from mtl_mwgrad.models.adapted_base import AdaptedBase, adapted_trunks
from mtl_mwgrad.models.answers import starts_untrained, untrained_error
from mtl_mwgrad.models.base_ensemble import BaseEnsemble, NamedParameters
from mtl_mwgrad.models.factories import Factory, Loss, trainable
from mtl_mwgrad.models.feature_layout import FeatureLayout, FeatureReader, are_by_task
from mtl_mwgrad.models.heads import (
    Branching,
    head_inputs,
    head_outputs,
    joined_heads,
    make_heads,
    require_fitting_features,
)
from mtl_mwgrad.models.layout import Layout, class_names, decoded_layout, encoded_layout
from mtl_mwgrad.models.lora import LoRA
from mtl_mwgrad.models.parameter_groups import ParameterGroups
from mtl_mwgrad.models.stacked import Stacked, each_network, first_particle, keep_particle
from mtl_mwgrad.models.trunks import run_trunks, run_under_adapters, stacked_or_looped, trunk_input
from mtl_mwgrad.structures import zip_tensors
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.group import grouped
from mtl_mwgrad.tasks.task import Prediction, Task

Value = TypeVar("Value")


class Ensemble(BaseEnsemble):
    """Takes inputs through the encoder, the backbone, the trunks and the heads. The first two may be absent.

    Shipped trunks and linear heads are `Stacked`, so that all particles can run at once. Any other network runs in a
    plain loop over the particles, which on a CPU is faster than `vmap`. The arguments are those of `MWGraDModule`.
    """

    def __init__(
        self,
        trunk: Factory,
        tasks: Mapping[str, Task],
        num_particles: int,
        feature_dim: int | None = None,
        backbone: Factory | None = None,
        freeze_backbone: bool = False,
        losses: Mapping[str, Loss] | None = None,
        adapters: LoRA | None = None,
        parameter_groups: ParameterGroups | None = None,
    ) -> None:
        super().__init__()
        require_count(num_particles=num_particles, feature_dim=feature_dim)
        factories.require_tasks(tasks)
        factories.require_factories(trunk=trunk, backbone=backbone)
        #: The objectives beside the tasks' own losses, by name.
        self.losses = factories.checked_losses(losses or {}, tasks)
        if adapters is not None and backbone is None:
            raise ValueError("adapters go in a backbone, and there is none. Give the pretrained network as `backbone`.")

        self.backbone = None
        if backbone is not None:
            self.backbone = factories.make_backbone(backbone, freeze=freeze_backbone or adapters is not None)
        trunks = factories.make_trunks(trunk, num_particles, self.backbone, list(tasks))
        self.feature_dim = feature_dim or factories.feature_dim_of(trunks[0], self.backbone)
        last_layer = calling.last_layer(trunks[0])

        self.adapted = None
        if self.backbone is not None and adapters is not None:
            self.adapted = AdaptedBase(self.backbone, adapters)
            trunks = [self.adapted.new_particle(own) for own in trunks]
        self.trunks = stacked_or_looped(trunks)

        # The tasks are in two lists, because a ModuleDict refuses names such as "type" or "size.cm".
        self.names = list(tasks)
        self.task_list = nn.ModuleList(deepcopy(task) for task in tasks.values())
        branching = last_layer if isinstance(last_layer, Branching) else None
        heads = make_heads(self.tasks, num_particles, self.feature_dim, branching)
        #: The tasks whose heads no label and no loss has reached yet.
        self.untrained = frozenset(name for name in tasks if starts_untrained(heads[name]))
        #: Tasks of one kind with linear heads form a group, and run as one. Any other task is a group by itself.
        self.groups = grouped(self.tasks, _options_of_heads(heads, parameter_groups or ParameterGroups()))
        #: For each group of tasks, the particles' heads.
        self.heads = joined_heads(heads, self.groups, have_branches=branching is not None)
        #: Whether any fit has begun. Until then the model is as its factories made it, and answers for every task.
        self.is_fitted = False

        #: Turns stored inputs into the networks' inputs. It comes from the DataModule.
        self.encoder: nn.Module | None = None
        self.feature_layout = FeatureLayout()

    @property
    def tasks(self) -> dict[str, Task]:
        return dict(zip(self.names, cast(Iterable[Task], self.task_list), strict=True))

    @property
    def objectives(self) -> list[str]:
        """The names of all that is weighed: the tasks, then the further losses."""
        return [*self.names, *self.losses]

    # From inputs to predictions

    def features(self, inputs: Any, are_common: bool = False) -> Any:
        """What the trunks return, with the particles as each tensor's first axis.

        A single tensor is (m, B, F), (m, B, T, F) or (m, B, F, h, w). Its padding is zero, so that no kernel sees it.
        `are_common` says that every process with particles has these same inputs.
        """
        share = self.share
        of_shares = share.gather(self.answer(inputs)) if are_common else share.answers(self.answer, inputs)
        return of_shares[0] if len(of_shares) == 1 else zip_tensors(torch.cat, of_shares)

    def answer(self, inputs: Any) -> Any:
        """The features of this process's particles."""
        reader = self._reader(inputs)
        hidden = inputs if self.encoder is None else self.encoder(inputs)
        if self.backbone is not None and self.adapted is None:
            with evaluating(self.backbone, enabled=self.backbone.training and not trainable(self.backbone)):
                hidden = calling.run(self.backbone, hidden)
            hidden = trunk_input(first_particle(self.trunks), hidden, reader)
        with self.share.own_randomness():
            if self.adapted is None:
                features = run_trunks(self.trunks, hidden, self.heads)
            else:
                features = run_under_adapters(self.adapted, self.trunks, hidden, reader, self.heads)
        require_fitting_features(features, self.groups, reader)
        return reader.with_padding_zeroed(features)

    def are_by_task(self, features: Any) -> bool:
        """Whether the features are a dict with an entry for each task."""
        return are_by_task(features, self.names)

    def head_inputs(self, index: int, features: Any, inputs: Any = None) -> Any:
        """What the heads of one group receive. Stacked heads that each have their own entry get (m, B, k, ...)."""
        return head_inputs(self.heads, index, self.groups[index], features, self._reader(inputs))

    def head_outputs(self, index: int, features: Any, inputs: Any, targets: Tensor | None = None) -> Tensor:
        """The outputs (m, B, ...) of one group of tasks. Maps take the size of the `targets`."""
        return head_outputs(self.heads, index, self.groups[index], features, self._reader(inputs), targets)

    def grouped_outputs(self, inputs: Any) -> list[Tensor]:
        """For each group of tasks, the particles' outputs."""
        features = self.features(inputs)
        return [self.head_outputs(index, features, inputs) for index in range(len(self.groups))]

    def outputs(self, inputs: Any) -> dict[str, Tensor]:
        """For each task, the particles' outputs (m, B, ...)."""
        return self.by_task(self.grouped_outputs(inputs))

    def forward(self, inputs: Any) -> dict[str, Prediction]:
        """The prediction of all particles together, for each task whose heads have learnt."""
        per_group = []
        for group, outputs in zip(self.groups, self.grouped_outputs(inputs), strict=True):
            prediction = group.task.predict(outputs)
            if len(group) == 1:
                per_group.append([prediction])
            else:
                fields = [field.unbind(1) for field in prediction]
                per_group.append(list(map(Prediction, *fields)))
        predictions = self.by_name(per_group)
        return {name: predictions[name] for name in self.answering()}

    def by_task(self, outputs: Iterable[Tensor]) -> dict[str, Tensor]:
        """Split the outputs of the groups into those of each task."""
        return self.by_name(group.split(part, 2) for group, part in zip(self.groups, outputs, strict=True))

    def by_name(self, per_group: Iterable[Iterable[Value]]) -> dict[str, Value]:
        """Turn one value for each member of each group into a dict by task name, in the order of the tasks."""
        found: dict[str, Value] = {}
        for group, values in zip(self.groups, per_group, strict=True):
            found.update(zip(group.names, values, strict=True))
        return {name: found[name] for name in self.names}

    def answering(self, asked: Collection[str] | None = None) -> list[str]:
        """The tasks to answer for: those that are `asked` for, or else all whose heads have learnt."""
        withheld = self.untrained if self.is_fitted else frozenset()
        learnt = [name for name in self.names if name not in withheld]
        names = list(asked or learnt or self.names)
        refused = [name for name in names if name in withheld]
        if refused:
            raise untrained_error(refused)
        return names

    def _reader(self, inputs: Any) -> FeatureReader:
        return FeatureReader(
            self.feature_layout, self.feature_dim, self.names, self.training, inputs, self._network_in_front
        )

    def _network_in_front(self) -> nn.Module:
        return first_particle(self.trunks) if self.backbone is None else self.backbone

    # The parts

    def networks(self) -> list[nn.Module]:
        """The backbone, the trunks and the heads. The encoder and the tasks hold statistics, and are left out."""
        return [*super().networks(), self.heads]

    def plainly_named_parameters(self) -> NamedParameters:
        for prefix, part in {"backbone": self.backbone, "encoder": self.encoder}.items():
            if part is not None:
                yield from part.named_parameters(prefix, remove_duplicate=False)
        yield from self._named_trunk_parameters("trunk")
        for group, heads in zip(self.groups, self.heads, strict=True):
            for name, head in product(group.names, each_network(heads)):
                yield from head.named_parameters(f"heads.{name}", remove_duplicate=False)
        for name, task in self.tasks.items():
            yield from task.named_parameters(f"tasks.{name}", remove_duplicate=False)

    def common_parameters(self) -> list[nn.Parameter]:
        """The trainable parameters in front of the heads that all particles share."""
        parameters: list[nn.Parameter] = []
        for part in (self.encoder, self.backbone):
            if part is not None:
                parameters += part.parameters()
        if isinstance(self.trunks, Stacked):
            parameters += self.trunks.common_parameters()
        return [parameter for parameter in parameters if parameter.requires_grad]

    def pixel_statistics(self) -> tuple[list[float], list[float]] | None:
        """The mean and deviation per channel that the network in front was pretrained with, if it is from timm."""
        return calling.pixel_statistics(self._network_in_front())

    def keep_particle(self, index: int) -> None:
        """Drop all other particles, and merge this one's adapters into the backbone."""
        for networks in (self.trunks, *self.heads):
            keep_particle(networks, index)
        if self.adapted is not None:
            (particle,) = adapted_trunks(self.trunks)
            self.adapted.merge(particle)
            self.adapted = None
            self.trunks = nn.ModuleList([particle.trunk])

    def refresh(self) -> None:
        """Call this when the tasks' state has changed, so that each group merges its members anew."""
        for group in self.groups:
            group.refresh()

    def _apply(self, *arguments: Any, **keywords: Any) -> "Ensemble":
        """Move the groups and the losses with the model. Neither are submodules, since no checkpoint holds them."""
        self.refresh()
        for loss in self.losses.values():
            if isinstance(loss, nn.Module):
                loss._apply(*arguments, **keywords)
        return super()._apply(*arguments, **keywords)

    # The state dict

    def layout(self) -> Layout:
        layout: Layout = {
            "classes": {name: class_names(task) for name, task in self.tasks.items()},
            "groups": [group.names for group in self.groups],
            "untrained": sorted(self.untrained),
            "is_fitted": self.is_fitted,
            "features": asdict(self.feature_layout),
        }
        if self.losses:
            layout["losses"] = list(self.losses)
        return layout

    def get_extra_state(self) -> Tensor:
        return encoded_layout(self.layout())

    def set_extra_state(self, state: Tensor) -> None:
        layout = decoded_layout(state)
        self.untrained = frozenset(layout["untrained"])
        self.is_fitted = layout["is_fitted"]
        self.feature_layout = FeatureLayout(**layout["features"])
        for name, task in self.tasks.items():
            stored_classes = layout["classes"].get(name)
            if stored_classes and isinstance(task, Classification) and task.has_unnamed_classes:
                task.name_classes(stored_classes)
        self.refresh()


def _options_of_heads(heads: Mapping[str, list[nn.Module]], groups: ParameterGroups) -> dict[str, str]:
    """Per task, what the optimiser is told about its head. Heads that differ in this cannot be one tensor."""
    if not groups.patterns:
        return {}
    return {
        task: repr([groups.options_of(name) for name, _ in own[0].named_parameters(f"heads.{task}")])
        for task, own in heads.items()
    }


@contextmanager
def evaluating(module: nn.Module, enabled: bool = True) -> Iterator[None]:
    """Put the module in evaluation mode for a while. Afterwards each of its parts has the mode that it had before."""
    training = [part for part in module.modules() if part.training] if enabled else []
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True
