"""m networks, each a trunk with one head per task, behind an optional backbone that they share."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict
from types import MappingProxyType
from typing import Any, cast

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import quoted, require_count
from mtl_mwgrad.copies import hides_gradients
from mtl_mwgrad.memory import count_batch
from mtl_mwgrad.models import calling, factories
from mtl_mwgrad.models.adapters import AdaptedBase, AdaptedTrunk
from mtl_mwgrad.models.answers import starts_untrained, untrained_error
from mtl_mwgrad.models.experts import PLE
from mtl_mwgrad.models.factories import Factory, Loss, trainable
from mtl_mwgrad.models.feature_layout import FeatureLayout
from mtl_mwgrad.models.lora import LoRA
from mtl_mwgrad.models.mlp import MLP
from mtl_mwgrad.models.shared_mlp import SharedMLP
from mtl_mwgrad.models.stacked import Stacked, can_stack
from mtl_mwgrad.structures import tensors_in, with_tensors, zip_tensors
from mtl_mwgrad.tasks.classification import Classification
from mtl_mwgrad.tasks.features import pooled, with_padding_filled
from mtl_mwgrad.tasks.group import TaskGroup, grouped
from mtl_mwgrad.tasks.regression import Regression
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.tasks.task import Prediction, Task

#: In a state dict it stands for the weights of a backbone under adapters.
_FINGERPRINT = "backbone.fingerprint"
#: Sources of features in a `FeatureLayout`. The others are the entries under the tasks' names.
_BACKBONE, _TRUNK = "backbone", "trunk"


class Ensemble(nn.Module):
    """The particles. Dense trunks and linear heads are `Stacked`.

    Any other module runs in a plain loop, which on a CPU beats `vmap`.
    """

    #: As the latest state dict had it. An old one may say how its table was split, and bring no encoder to keep that.
    loaded_table_state: Mapping[str, Tensor] | None = None
    #: Whether the trunk has made each head's first part, such as a gate or a decoder, which takes its features.
    has_branches = False
    #: Objectives beside the tasks' own losses.
    losses: Mapping[str, Loss] = MappingProxyType({})
    #: Runs the backbone, if the trunks hold adapters for it.
    adapted: AdaptedBase | None = None
    #: The tasks whose heads no label and no loss has reached yet.
    untrained: frozenset[str] = frozenset()
    #: Whether any fit has begun. Until then the whole model is as its factories made it, and answers for every task.
    is_fitted = True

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
    ) -> None:
        super().__init__()
        require_count(num_particles=num_particles, feature_dim=feature_dim)
        if not tasks or not all(isinstance(name, str) and isinstance(t, Task) for name, t in tasks.items()):
            raise ValueError("tasks must map at least one name to a Task, as in {'kind': Classification(3)}.")
        for role, factory in {"trunk": trunk, "backbone": backbone}.items():
            if isinstance(factory, nn.Module):
                raise TypeError(f"{role} must make a fresh module per call: pass `lambda: copy.deepcopy(module)`.")
        self.losses = factories.checked_losses(losses or {}, tasks)
        if adapters is not None and backbone is None:
            raise ValueError("adapters go in a backbone, and there is none. Give the pretrained network as `backbone`.")
        freeze_backbone |= adapters is not None
        with calling.without_hub_kernels():
            self.backbone = (
                None if backbone is None else factories.checked("backbone", [backbone()], freeze_backbone)[0]
            )
            trunk = factories.fed_by(self.backbone, list(tasks), trunk)
            trunks = factories.checked("trunk", (trunk() for _ in range(num_particles)))
        if adapters is not None and self.backbone is not None:
            self.adapted = AdaptedBase(self.backbone, adapters)
            self.trunks: Any = factories.looped([AdaptedTrunk(own, self.adapted.layers, adapters) for own in trunks])
        else:
            self.trunks = Stacked(trunks) if can_stack(trunks) else factories.looped(trunks)
        passes_on = self.backbone is not None and isinstance(trunks[0], nn.Identity)
        self.feature_dim = feature_dim or factories.declared_feature_dim(self.backbone if passes_on else trunks[0])
        # Lists, because a ModuleDict refuses names such as "type" or "size.cm".
        self.names = list(tasks)
        self.task_list = nn.ModuleList(deepcopy(task) for task in tasks.values())
        self.groups = grouped(self.tasks)
        #: Per group of tasks, its heads.
        self.heads: Any = self._make_heads(num_particles, calling.last_layer(trunks[0]))
        #: Turns stored inputs into the networks' inputs. It comes from the DataModule.
        self.encoder: nn.Module | None = None
        self.is_fitted = False
        self.feature_layout = FeatureLayout()

    @property
    def tasks(self) -> dict[str, Task]:
        return dict(zip(self.names, cast(Iterable[Task], self.task_list), strict=True))

    @property
    def objectives(self) -> list[str]:
        """What is weighed: the tasks, then the further losses."""
        return [*self.names, *self.losses]

    def answering(self, asked: Collection[str] | None = None) -> list[str]:
        """The tasks to answer for: those that are `asked` for, or else all whose heads have learnt."""
        withheld = self.untrained if self.is_fitted else frozenset()
        names = list(asked or [name for name in self.names if name not in withheld] or self.names)
        if refused := [name for name in names if name in withheld]:
            raise untrained_error(refused)
        return names

    def features(self, inputs: Any) -> Any:
        """What the trunks return, with the particles as each tensor's first axis.

        A single tensor is (m, B, F), (m, B, T, F) or (m, B, F, h, w). Its padding is zero, so that no kernel sees it.
        """
        if not (torch.is_grad_enabled() or torch.compiler.is_compiling()):
            count_batch()
        hidden = inputs if self.encoder is None else self.encoder(inputs)
        if self.backbone is not None and self.adapted is None:
            with evaluating(self.backbone, self.backbone.training and not trainable(self.backbone)):
                hidden = self._for_trunks(calling.run(self.backbone, hidden), inputs)
        if isinstance(self.trunks, Stacked):
            features = calling.call_whole(self.trunks, calling.widened(hidden, self.trunks))
        else:
            if self.adapted is None:
                fed = [(trunk, hidden) for trunk in self.trunks]
            else:
                outputs = zip(self.trunks, self.adapted(self.trunks, hidden), strict=True)
                fed = [(particle.trunk, self._for_trunks(own, inputs)) for particle, own in outputs]
            each = [calling.hidden_states(calling.run(trunk, own)) for trunk, own in fed]
            if not isinstance(each[0], Tensor) and tensors_in(each[0]) and hides_gradients(each[0]):
                raise ValueError(
                    "The trunk returns a tensor inside an object, where the particles' values cannot be kept apart. "
                    "Return tensors in a tuple, a list or a dict."
                )
            features = zip_tensors(lambda tensors: calling.widened(torch.stack(tensors), self.heads), each)
        self._check_features(features)
        if not self.are_by_task(features) or self.feature_layout.has_decoder(self._by_keyword(inputs)):
            return self._with_padding_zeroed(_TRUNK, features, inputs)
        zeroed: dict[int, Any] = {}  # a tensor that several tasks share stays one
        for name, entry in features.items():
            if id(entry) not in zeroed:
                zeroed[id(entry)] = self._with_padding_zeroed(f"entry {name}", entry, inputs)
        return {name: zeroed[id(entry)] for name, entry in features.items()}

    def are_by_task(self, features: Any) -> bool:
        return isinstance(features, Mapping) and all(name in features for name in self.names)

    def head_inputs(self, index: int, features: Any, inputs: Any = None) -> Any:
        """What a group's heads receive. Stacked ones that differ in it get (m, B, k, ...)."""
        group, heads, are_by_task = self.groups[index], self.heads[index], self.are_by_task(features)
        entries = [features[name] for name in group.names] if are_by_task else [features]
        if not self.has_branches:
            sources = [f"entry {name}" for name in group.names] if are_by_task else [_TRUNK]
            has_decoder = self.feature_layout.has_decoder(self._by_keyword(inputs))
            masks = None if are_by_task and has_decoder else inputs  # an entry may be either side's tokens
            entries = [self._for_head(index, *pair, masks) for pair in zip(sources, entries, strict=True)]
        if not isinstance(heads, Stacked) or (len(entries) == 1 and isinstance(entries[0], Tensor)):
            return entries[0]
        if are_by_task:
            group.require_same_rows({name: tensors_in(features[name])[0].shape[1] for name in group.names})
        return zip_tensors(_along_tasks, entries)

    def head_outputs(self, index: int, features: Any, inputs: Any, targets: Tensor | None = None) -> Tensor:
        """The outputs (m, B, ...) of one group of tasks. Dense ones take the size of the `targets`."""
        group, heads = self.groups[index], self.heads[index]
        head_inputs = self.head_inputs(index, features, inputs)
        if isinstance(heads, Stacked):
            outputs = heads(head_inputs)
            return outputs.squeeze(2) if len(group) == 1 else outputs
        if not isinstance(group.task, ShippedTask):
            return _run_each(heads, head_inputs)
        with group.named_errors():
            outputs = _run_each(heads, head_inputs)
            if group.task.is_dense and (padding := self._padding(_TRUNK, features, inputs)) is not None:
                outputs = _without_padding(outputs, padding, group.task)
            return group.task.arranged(outputs, inputs, targets)

    def pixel_statistics(self) -> tuple[list[float], list[float]] | None:
        """The mean and deviation per channel that the network in front was pretrained with, if it is from timm."""
        if self.backbone is not None:
            return calling.pixel_statistics(self.backbone)
        return None if isinstance(self.trunks, Stacked) else calling.pixel_statistics(self.trunks[0])

    def grouped_outputs(self, inputs: Any) -> list[Tensor]:
        features = self.features(inputs)
        return [self.head_outputs(index, features, inputs) for index in range(len(self.groups))]

    def outputs(self, inputs: Any) -> dict[str, Tensor]:
        """Per task, each particle's outputs (m, B, ...)."""
        return self.by_task(self.grouped_outputs(inputs))

    def by_task(self, outputs: Iterable[Tensor]) -> dict[str, Tensor]:
        return self.by_name(group.split(part, 2) for group, part in zip(self.groups, outputs, strict=True))

    def forward(self, inputs: Any) -> dict[str, Prediction]:
        def predictions(group: TaskGroup, outputs: Tensor) -> Iterable[Prediction]:
            whole = group.task.predict(outputs)
            return [whole] if len(group) == 1 else map(Prediction, *(field.unbind(1) for field in whole))

        every = self.by_name(map(predictions, self.groups, self.grouped_outputs(inputs)))
        return {name: every[name] for name in self.answering()}

    def by_name(self, per_group: Iterable[Iterable[Any]]) -> dict[str, Any]:
        """From one value per member of each group to a dict by task name, in the order of the tasks."""
        pairs = zip(self.groups, per_group, strict=True)
        found = {name: value for group, values in pairs for name, value in zip(group.names, values, strict=True)}
        return {name: found[name] for name in self.names}

    def common_parameters(self) -> list[nn.Parameter]:
        """The trainable parameters in front of the heads that all particles share."""
        shared = [part for part in (self.encoder, self.backbone) if part is not None]
        found = [parameter for part in shared for parameter in trainable(part)]
        stacked = self.trunks.common_parameters() if isinstance(self.trunks, Stacked) else []
        return found + [parameter for parameter in stacked if parameter.requires_grad]

    def networks(self) -> list[nn.Module]:
        """What the optimiser fits, without the encoder's and the tasks' statistics."""
        return [part for part in (self.backbone, self.trunks, self.heads) if part is not None]

    def keep_particle(self, index: int) -> None:
        for particles in (self.trunks, *self.heads):
            if isinstance(particles, Stacked):
                particles.keep_particle(index)
            else:
                particles.insert(0, particles[index])
                del particles[1:]
        if self.adapted is not None:
            self.adapted.merge(self.trunks[0])
            self.adapted, self.trunks[0] = None, self.trunks[0].trunk

    def __getstate__(self) -> dict[str, Any]:
        """The adapters' hooks lead back to the backbone, and a compiled one can be copied only from their side."""
        return {"adapted": self.adapted} | super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"feature_layout": FeatureLayout(reads_every_mask=False)} | state)  # for a pickle without

    def state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        state, prefix = super().state_dict(*arguments, **keywords), keywords.get("prefix", "")
        if self.adapted is not None:
            for key in [key for key in state if key.startswith(f"{prefix}backbone.")]:
                if key.removeprefix(f"{prefix}backbone.") not in self.adapted.held:
                    del state[key]
            state[prefix + _FINGERPRINT] = self.adapted.fingerprint
        return state

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any, **keywords: Any) -> None:
        if self.adapted is not None and prefix + _FINGERPRINT in state_dict:
            fingerprint = state_dict.pop(prefix + _FINGERPRINT)
            start = f"{prefix}backbone."
            held = {key.removeprefix(start): state_dict.pop(key) for key in list(state_dict) if key.startswith(start)}
            state_dict |= {start + name: value for name, value in self.adapted.completed(held, fingerprint).items()}
        super()._load_from_state_dict(state_dict, prefix, *arguments, **keywords)

    def get_extra_state(self) -> Tensor:
        """Which head is whose, so that a state dict loads by name."""
        return encoded_layout(self.layout())

    def set_extra_state(self, state: Tensor) -> None:
        """Classes that have no names take the stored ones."""
        layout = decoded_layout(state)
        self.untrained = frozenset(layout["untrained"])
        self.is_fitted = layout["is_fitted"]
        self.feature_layout = FeatureLayout(**layout["features"])
        stored = layout["classes"]
        for name, task in self.tasks.items():
            if isinstance(task, Classification) and task.has_unnamed_classes and stored.get(name):
                task.name_classes(stored[name])
        self.refresh()

    def layout(self) -> dict[str, Any]:
        named = {name: task for name, task in self.tasks.items() if not getattr(task, "has_unnamed_classes", False)}
        classes = dict.fromkeys(self.names) | {n: t.classes and list(map(str, t.classes)) for n, t in named.items()}
        layout: dict[str, Any] = {"classes": classes, "groups": [group.names for group in self.groups]}
        layout |= {"untrained": sorted(self.untrained), "is_fitted": self.is_fitted}
        layout["features"] = asdict(self.feature_layout)
        return layout | {"losses": list(self.losses)} if self.losses else layout

    def refresh(self) -> None:
        """Call it when the tasks' state has changed."""
        for group in self.groups:
            group.refresh()

    def _apply(self, *arguments: Any, **keywords: Any) -> Any:
        self.refresh()
        for loss in (loss for loss in self.losses.values() if isinstance(loss, nn.Module)):  # no checkpoint holds them
            loss._apply(*arguments, **keywords)
        return super()._apply(*arguments, **keywords)

    def _make_heads(self, count: int, last_layer: Any) -> nn.ModuleList:
        self.has_branches = hasattr(last_layer, "make_branch")

        def head(task: Task) -> nn.Module:
            made = task.make_head(self.feature_dim)
            return nn.Sequential(last_layer.make_branch(task), made) if self.has_branches else made

        made = {name: [head(task) for _ in range(count)] for name, task in self.tasks.items()}
        self.untrained = frozenset(name for name, heads in made.items() if starts_untrained(heads))
        return nn.ModuleList(
            Stacked([[made[name][particle] for name in group.names] for particle in range(count)])
            if group.has_linear_head
            else nn.ModuleList(factories.checked(f"head of {group.names[0]!r}", made[group.names[0]]))
            for group in self.groups
        )

    def _for_trunks(self, outputs: Any, inputs: Any) -> Any:
        """The backbone's outputs. Layers from torch or this package cannot unpack a Hugging Face output themselves."""
        if (hidden := calling.hidden_states(outputs)) is outputs:
            return outputs
        trunk = self.trunks.module if isinstance(self.trunks, Stacked) else self.trunks[0]
        first = calling.first_layer(trunk.trunk if isinstance(trunk, AdaptedTrunk) else trunk)
        if isinstance(first, MLP | SharedMLP | PLE) and hidden.ndim == 3:  # these take one vector per example
            padding = self.feature_layout.padding(_BACKBONE, self._by_keyword(inputs), hidden.shape[:2], self.training)
            return (hidden if padding is None else with_padding_filled(hidden, padding)).mean(1)
        return hidden if calling.takes_tensors_only(first) else outputs

    def _for_head(self, index: int, source: str, features: Any, inputs: Any) -> Any:
        """A linear head takes the mean of the real tokens, or of the pixels."""
        group = self.groups[index]
        if not isinstance(features, Tensor):
            if getattr(group.task, "has_default_head", False):
                raise ValueError(
                    f"The trunk returns a {type(features).__name__}, and the task {group.names[0]!r} takes one tensor. "
                    f"Give it a `head` of your own, or return a dict with an entry for each of {quoted(self.names)}."
                )
            return features
        if features.ndim == 3:
            return features
        if self._has_channels_first(source, features):
            if getattr(group.task, "has_default_head", False):
                features = features.mT
            elif isinstance(group.task, Regression):
                for head in self.heads[index]:
                    head.channels_first = True
        elif (padding := self._padding(source, features, inputs)) is not None:
            features = with_padding_filled(features, padding)
        if not group.has_linear_head:
            return features
        with group.named_errors():
            return pooled(features, self.feature_dim, 2)

    def _with_padding_zeroed(self, source: str, features: Any, inputs: Any) -> Any:
        padding = self._padding(source, features, inputs)
        return features if padding is None else features.masked_fill(padding[..., None], 0)

    def _has_channels_first(self, source: str, features: Tensor) -> bool:
        shape = tuple(features.shape[2:])
        return len(shape) == 2 and self.feature_layout.has_channels_first(
            source, shape, self.feature_dim, self.training
        )

    def _padding(self, source: str, features: Any, inputs: Any) -> Tensor | None:
        if not isinstance(features, Tensor) or features.ndim != 4 or features.shape[3] != self.feature_dim:
            return None
        if self._has_channels_first(source, features):
            return None
        return self.feature_layout.padding(source, self._by_keyword(inputs), features.shape[1:3], self.training)

    def _by_keyword(self, inputs: Any) -> Any:
        """A tuple of inputs by the names of the arguments that it fills, among which may be a mask's."""
        if not (isinstance(inputs, tuple | list) and self.feature_layout.reads_every_mask):
            return inputs
        first = self.backbone if self.backbone is not None else self.trunks
        return calling.by_argument(first[0] if isinstance(first, nn.ModuleList) else first, inputs)

    def _check_features(self, features: Any) -> None:
        """A structure is the heads' business, and so is the entry for a user's own head."""
        size, entries = self.feature_dim, [features]
        if self.are_by_task(features):
            entries = [features[name] for name, task in self.tasks.items() if getattr(task, "has_default_head", False)]
        for entry in entries:
            if isinstance(entry, Tensor):
                fits, found = entry.ndim > 2 and size in (entry.shape[2], entry.shape[-1]), tuple(entry.shape[1:])
            else:
                fits, found = bool(tensors_in(entry)), None
            if not fits:
                raise ValueError(
                    f"The trunk must return features of shape (batch, {size}), (batch, tokens, {size}) or (batch, "
                    f"{size}, height, width), or a tuple, list or dict of tensors, and returned "
                    f"{f'a {type(entry).__name__}' if found is None else f'shape {found}'}. Correct feature_dim or "
                    "the trunk's last layer."
                )


def _along_tasks(tensors: tuple[Tensor, ...]) -> Tensor:
    return tensors[0][:, :, None] if all(tensor is tensors[0] for tensor in tensors) else torch.stack(tensors, 2)


def encoded_layout(layout: dict[str, Any]) -> Tensor:
    """As bytes, since tools expect only tensors in a state dict."""
    return torch.frombuffer(bytearray(json.dumps(layout).encode()), dtype=torch.uint8).clone()


def decoded_layout(state: Tensor) -> dict[str, Any]:
    return json.loads(bytes(state.tolist()))


@contextmanager
def evaluating(module: nn.Module, enabled: bool = True) -> Iterator[None]:
    training = [part for part in module.modules() if part.training] if enabled else []
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


def _run_each(heads: nn.ModuleList, features: Any) -> Tensor:
    each = zip(heads, *map(Tensor.unbind, tensors_in(features)), strict=True)
    outputs = [calling.run(head, with_tensors(features, own)) for head, *own in each]
    if not isinstance(outputs[0], Tensor):
        raise ValueError(f"A head must return one tensor, and gave a {type(outputs[0]).__name__}. Join its parts.")
    return torch.stack(outputs)


def _without_padding(outputs: Tensor, padding: Tensor, task: ShippedTask) -> Tensor:
    """A dense head's outputs on tokens, with zeros at the padding (B, T), so that the heads' kernel ignores it."""
    # A regression's head returns (m, B, channels, T), and a segmentation's (m, B, T, C).
    token_axis, mask = (3, padding[:, None]) if isinstance(task, Regression) else (2, padding[..., None])
    has_tokens = outputs.ndim == 4 and outputs.shape[token_axis] == padding.shape[1]
    return outputs.masked_fill(mask, 0) if has_tokens else outputs
