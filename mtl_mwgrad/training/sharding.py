"""`shard_backbone`: while a Trainer runs on several ranks, each holds only its part of the frozen backbone.

torch's FSDP2 does the sharding. It rewrites the modules that it is given, and has no call that undoes that. So the run
uses a sharded copy of the backbone's modules. The backbone itself lends the copy its weights, and gets them back.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from copy import deepcopy
from functools import partial
from typing import Any, cast

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn

from mtl_mwgrad.memory import release_freed_memory
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.models.sharded import gathered, is_sharded
from mtl_mwgrad.structures import tensors_in
from mtl_mwgrad.training import lightning_internals

#: A block with more than this share of the weights is split further, if it holds a list of layers.
LARGEST_SHARE = 0.25
_LISTS = (nn.ModuleList, nn.Sequential)
#: What a rank asks for in place of a unit's index, once it has scored all its batches.
_FINISHED = -1


def require_frozen(backbone: nn.Module | None) -> None:
    if backbone is None or trainable(backbone):
        raise ValueError(
            "shard_backbone needs a backbone that stays frozen, because FSDP gives a trained one no gradient per task. "
            "Set freeze_backbone or adapters, or leave it out."
        )


def shard(model: LightningModule, trainer: Trainer) -> None:
    """Shard the backbone until this run of the trainer ends. Call it before the model moves to its device."""
    ensemble = cast(Ensemble, model.ensemble)
    backbone = ensemble.backbone
    if trainer.world_size == 1 or backbone is None:
        return
    callbacks = lightning_internals.callbacks(trainer, Callback)
    if any(isinstance(callback, StochasticWeightAveraging | WeightAveraging) for callback in callbacks):
        raise ValueError("Weight averaging copies the model, which shard_backbone does not allow. Leave one out.")
    if is_sharded(backbone):
        raise ValueError("A run that failed has left the backbone sharded. Make the model anew, or load it.")
    if not any(isinstance(callback, _Sharding) for callback in callbacks):
        # A new list, because Lightning is going through the old one to call each callback's `setup`.
        lightning_internals.set_callbacks(trainer, [_Sharding(), *callbacks])
    (sharding,) = lightning_internals.callbacks(trainer, _Sharding)
    sharding.backbone = _ShardedBackbone(model, ensemble, backbone, trainer)
    for loop in (trainer.validate_loop, trainer.test_loop, trainer.predict_loop):
        loop.inference_mode = False  # FSDP needs its tensors' version counters


class _ShardedBackbone:
    """Puts a sharded copy in the place of the model's backbone, until `restore` is called."""

    def __init__(self, model: LightningModule, ensemble: Ensemble, original: nn.Module, trainer: Trainer) -> None:
        self.ensemble = ensemble
        self.original = original
        hook_owners: list[object] = [model, *lightning_internals.callbacks(trainer, Callback)]
        if ensemble.adapted is not None:
            hook_owners.append(ensemble.adapted.hooks)
        self.copy = _copy_of_modules(original, hook_owners)
        _set_backbone(self.ensemble, self.copy)
        #: What FSDP gathers at one time: the backbone's own layers, or one of its blocks.
        self.units: list[Any] = [self.copy, *dict.fromkeys(_blocks(self.copy, self.copy))]
        self._shard_units(trainer.strategy.root_device)
        self.is_scoring = False
        # On the host, so that the ranks can agree on a unit without waiting for their devices.
        self.group: Any = dist.new_group(backend="gloo")

        self.copy.register_load_state_dict_pre_hook(_split_state)
        self._undo = ExitStack()
        self._undo.callback(dist.destroy_process_group, self.group)
        self._undo.enter_context(model.register_state_dict_post_hook(_gather_state))
        # DDP would otherwise send the first rank's parts to all others.
        ignored = getattr(model, "_ddp_params_and_buffers_to_ignore", [])
        parameters = self.copy.named_parameters("ensemble.backbone", remove_duplicate=False)
        sharded = [name for name, parameter in parameters if parameter.ndim]
        model._ddp_params_and_buffers_to_ignore = [*ignored, *sharded]  # type: ignore[assignment]
        self._undo.callback(setattr, model, "_ddp_params_and_buffers_to_ignore", ignored)

    def take_turn(self, wanted: int) -> None:
        """Help the other ranks to gather their units, until all want this one.

        All ranks must join in gathering a unit, but when scoring, one may have more batches than another. The highest
        index goes first, so the blocks of a pass that has begun come before the start of another rank's next pass.
        """
        while self.is_scoring:
            agreed = torch.tensor(wanted)
            dist.all_reduce(agreed, dist.ReduceOp.MAX, self.group)
            if agreed == wanted:
                return
            self.units[agreed].unshard()
            self.units[agreed].reshard()

    def restore(self) -> None:
        """Give the model its own backbone again, with the whole weights on the host."""
        for unit in self.units:
            unit.reshard()
        for name, parameter in self.original.named_parameters():
            parameter.data = gathered(self.copy.get_parameter(name).detach())
        for name, module in self.original.named_modules():
            twin = self.copy.get_submodule(name)
            module.training = twin.training
            for buffer_name, buffer in twin.named_buffers(recurse=False, remove_duplicate=False):
                setattr(module, buffer_name, buffer)
        _set_backbone(self.ensemble, self.original)
        self._undo.close()

    def _shard_units(self, device: torch.device) -> None:
        from torch.distributed.fsdp import fully_shard  # not every build of torch has it

        options: dict[str, Any] = {
            "mesh": dist.device_mesh.init_device_mesh(device.type, (dist.get_world_size(),)),
            "reshard_after_forward": True,
        }
        scalars = {parameter for parameter in self.copy.parameters() if parameter.ndim == 0}
        if scalars:  # FSDP cannot split them
            options["ignored_params"] = scalars
        for index, unit in reversed(list(enumerate(self.units))):
            lent = [parameter for parameter in unit.parameters() if type(parameter) is nn.Parameter and parameter.ndim]
            for parameter in lent:
                parameter.data = parameter.data.contiguous()
            fully_shard(unit, **options)
            for parameter in lent:  # the unit has its own part by now, so the whole can be freed
                parameter.data = parameter.new_empty(0)
            unit.register_forward_pre_hook(partial(self._before_unit, index), prepend=True)
            if device.type == "cpu":
                unit.register_forward_hook(_release_in_both_passes)
                unit.set_modules_to_backward_prefetch([unit])  # so no other unit, for which a CPU would only wait

    def _before_unit(self, index: int, unit: nn.Module, inputs: Any) -> None:
        self.take_turn(index)


class _Sharding(Callback):
    """Tells the sharded backbone when scoring begins and ends, and restores the model's own at the end of the run."""

    def __init__(self) -> None:
        self.backbone: _ShardedBackbone | None = None

    def _start_scoring(self, *_: Any, **__: Any) -> None:
        if self.backbone is not None:
            self.backbone.is_scoring = True

    def _end_scoring(self, *_: Any, **__: Any) -> None:
        if self.backbone is not None:
            self.backbone.take_turn(_FINISHED)
            self.backbone.is_scoring = False

    def _restore(self, *_: Any, **__: Any) -> None:
        if self.backbone is not None:
            self.backbone.restore()
            self.backbone = None

    on_validation_epoch_start = on_test_epoch_start = on_predict_epoch_start = _start_scoring
    on_validation_epoch_end = on_test_epoch_end = on_predict_epoch_end = _end_scoring
    on_fit_end = teardown = _restore

    def on_train_batch_start(self, *_: Any) -> None:
        if self.backbone is not None:
            require_frozen(self.backbone.copy)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self.backbone is not None and trainer.strategy.root_device.type == "cpu":
            release_freed_memory()


def _copy_of_modules(backbone: nn.Module, hook_owners: list[object]) -> nn.Module:
    """New modules that hold the backbone's own tensors. A hook that is a method of one of the owners stays theirs."""
    not_copied = [*backbone.parameters(), *backbone.buffers(), *hook_owners]
    return deepcopy(backbone, memo={id(value): value for value in not_copied})


def _set_backbone(ensemble: Ensemble, backbone: nn.Module) -> None:
    ensemble.backbone = backbone
    if ensemble.adapted is not None:
        ensemble.adapted.base = backbone


def _blocks(module: nn.Module, backbone: nn.Module) -> Iterator[nn.Module]:
    """The members of the module's lists, such as a transformer's layers, unless they share a weight with the rest."""
    for child in module.children():
        has_list = any(isinstance(part, _LISTS) for part in child.modules())
        is_too_large = has_list and _size(child) > LARGEST_SHARE * _size(backbone)
        is_callable_member = isinstance(module, _LISTS) and not isinstance(child, nn.ModuleList | nn.ModuleDict)
        if is_too_large or not is_callable_member:
            yield from _blocks(child, backbone)
        elif _has_own_weights(child, backbone):
            yield child


def _size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _has_own_weights(block: nn.Module, backbone: nn.Module) -> bool:
    """Whether the block has parameters, and the backbone uses none of them elsewhere."""
    in_block = _uses(block)
    in_backbone = _uses(backbone)
    return bool(in_block) and all(count == in_backbone[parameter] for parameter, count in in_block.items())


def _uses(module: nn.Module) -> Counter[int]:
    """How many names each parameter has in the module, by the parameter's id."""
    return Counter(id(parameter) for _, parameter in module.named_parameters(remove_duplicate=False))


def _release_in_both_passes(unit: nn.Module, inputs: Any, outputs: Any) -> None:
    """On a CPU, the weights that were gathered would pile up in the heap, in the forward and in the backward pass."""
    release_freed_memory()
    with_gradient = [tensor for tensor in tensors_in(outputs) if tensor.requires_grad]
    if with_gradient:
        with_gradient[0].register_hook(lambda _: release_freed_memory())


def _gather_state(model: nn.Module, state: dict[str, Any], *_: Any) -> None:
    """A state dict holds whole weights, so that it loads on any number of devices."""
    for key, value in state.items():
        state[key] = gathered(value)


def _split_state(backbone: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Give this rank its part of each whole weight that is being loaded."""
    from torch.distributed.tensor import DTensor, distribute_tensor  # not every build of torch has it

    for key, own in backbone.state_dict(prefix=prefix).items():
        stored = state.get(key)
        if isinstance(own, DTensor) and type(stored) is Tensor and stored.shape == own.shape:
            state[key] = distribute_tensor(stored.contiguous(), own.device_mesh, own.placements)
