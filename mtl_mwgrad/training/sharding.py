"""`shard_backbone`: while a Trainer runs on several ranks, each holds only its part of the frozen backbone."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn

from mtl_mwgrad.memory import release_freed_memory
from mtl_mwgrad.models.adapters import is_sharded
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.structures import tensors_in
from mtl_mwgrad.training import lightning_internals

#: A block with more than this share of the weights is split further, if it holds a list of layers.
LARGEST_SHARE = 0.25
_LISTS = (nn.ModuleList, nn.Sequential)
_PREFIX = "ensemble.backbone"


def require_frozen(backbone: nn.Module | None) -> None:
    if backbone is None or trainable(backbone):
        raise ValueError(
            "shard_backbone needs a backbone that stays frozen, because FSDP gives a trained one no gradient per task. "
            "Set freeze_backbone or adapters, or leave it out."
        )


def shard(model: Any, trainer: Trainer) -> None:
    """Call it before the model moves to its device."""
    if trainer.world_size == 1:
        return
    if lightning_internals.callbacks(trainer, StochasticWeightAveraging | WeightAveraging):  # type: ignore[arg-type]
        raise ValueError("Weight averaging copies the model, which shard_backbone does not allow. Leave one out.")
    if is_sharded(model.ensemble.backbone):
        raise ValueError("A run that failed has left the backbone sharded. Make the model anew, or load it.")
    if not lightning_internals.callbacks(trainer, _Shards):
        lightning_internals.add_first_callback(trainer, _Shards())
    lightning_internals.callbacks(trainer, _Shards)[0].split(model, trainer.strategy.root_device)
    for loop in (trainer.validate_loop, trainer.test_loop, trainer.predict_loop):
        loop.inference_mode = False  # FSDP needs its tensors' version counters


class _Shards(Callback):
    """FSDP2 gathers one unit at a time, which all ranks must join. At the end the backbone is whole, on the host."""

    def __init__(self) -> None:
        self._units: list[Any] = []  # the backbone itself, then its blocks
        self._is_scoring = False

    def split(self, model: Any, device: torch.device) -> None:
        from torch.distributed.fsdp import fully_shard

        backbone, self._undo = model.ensemble.backbone, ExitStack()
        self._undo.callback(_put_back, {module: _snapshot(module) for module in backbone.modules()})
        for parameter in backbone.parameters():
            parameter.data = parameter.data.contiguous()
        scalars = {parameter for parameter in backbone.parameters() if not parameter.ndim}
        options: Any = {"mesh": dist.device_mesh.init_device_mesh(device.type, (dist.get_world_size(),))}
        options |= {"reshard_after_forward": True} | ({"ignored_params": scalars} if scalars else {})
        self._units = [backbone, *dict.fromkeys(_blocks(backbone, backbone))]
        for index, unit in reversed(list(enumerate(self._units))):
            fully_shard(unit, **options)
            unit.register_forward_pre_hook(partial(self._take_turn, index), prepend=True)
            if device.type == "cpu":
                unit.register_forward_hook(_release_each_way)
                unit.set_modules_to_backward_prefetch([unit])  # none, since a CPU would only wait for it
        self._group: Any = dist.new_group(backend="gloo")  # on the host, so that agreeing does not wait for the device
        self._undo.callback(dist.destroy_process_group, self._group)

        backbone.register_load_state_dict_pre_hook(_split_state)
        self._undo.enter_context(model.register_state_dict_post_hook(_gather_state))
        ignored = getattr(model, "_ddp_params_and_buffers_to_ignore", [])
        names = [name for name, value in backbone.named_parameters(_PREFIX, remove_duplicate=False) if value.ndim]
        model._ddp_params_and_buffers_to_ignore = [*ignored, *names]
        self._undo.callback(setattr, model, "_ddp_params_and_buffers_to_ignore", ignored)

    def _take_turn(self, wanted: int, *_: Any) -> None:
        """Help the other ranks to gather their units, until they want this one too. -1 waits for all to be through.

        When scoring, a rank may have more batches than another. Blocks go first, so a pass that has begun ends.
        """
        while self._is_scoring:
            dist.all_reduce(agreed := torch.tensor(wanted), dist.ReduceOp.MAX, self._group)
            if agreed == wanted:
                return
            self._units[agreed].unshard()
            self._units[agreed].reshard()

    def _start_scoring(self, *_: Any, **__: Any) -> None:
        self._is_scoring = bool(self._units)

    def _end_scoring(self, *_: Any, **__: Any) -> None:
        self._take_turn(-1)
        self._is_scoring = False

    on_validation_epoch_start = on_test_epoch_start = on_predict_epoch_start = _start_scoring
    on_validation_epoch_end = on_test_epoch_end = on_predict_epoch_end = _end_scoring

    def on_train_batch_start(self, *_: Any) -> None:
        if self._units:
            require_frozen(self._units[0])

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._units and trainer.strategy.root_device.type == "cpu":
            release_freed_memory()

    def _join(self, *_: Any, **__: Any) -> None:
        if not self._units:
            return
        for unit in self._units:
            unit.reshard()
        parameters = list(self._units[0].parameters())
        whole = {id(parameter): nn.Parameter(_whole(parameter), requires_grad=False) for parameter in parameters}
        for module in self._units[0].modules():
            for name, parameter in list(module.named_parameters(recurse=False, remove_duplicate=False)):
                setattr(module, name, whole[id(parameter)])
        self._undo.close()
        vars(self).clear()
        self._units, self._is_scoring = [], False

    on_fit_end = teardown = _join


def _blocks(module: nn.Module, backbone: nn.Module) -> Iterator[nn.Module]:
    """The members of its lists, such as a transformer's layers, unless they share a weight with another part."""
    for child in module.children():
        has_list = any(isinstance(part, _LISTS) for part in child.modules())
        is_large = has_list and _size(child) > LARGEST_SHARE * _size(backbone)
        if not isinstance(module, _LISTS) or isinstance(child, nn.ModuleList | nn.ModuleDict) or is_large:
            yield from _blocks(child, backbone)
        elif (own := _uses(child)) and own.items() <= _uses(backbone).items():
            yield child


def _release_each_way(unit: nn.Module, inputs: Any, outputs: Any) -> None:
    """On a CPU, the copies that were gathered would pile up in the heap, in the forward and in the backward pass."""
    release_freed_memory()
    for tensor in [tensor for tensor in tensors_in(outputs) if tensor.requires_grad][:1]:
        tensor.register_hook(lambda _: release_freed_memory())


def _size(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _uses(module: nn.Module) -> Counter[int]:
    return Counter(id(parameter) for _, parameter in module.named_parameters(remove_duplicate=False))


def _whole(tensor: Any) -> Tensor:
    """On the host. Every rank must call it."""
    return tensor.to(tensor.device_mesh.device_type).full_tensor().cpu() if hasattr(tensor, "full_tensor") else tensor


def _gather_state(model: nn.Module, state: dict[str, Any], *_: Any) -> None:
    state.update({key: _whole(value) for key, value in state.items()})


def _split_state(backbone: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    from torch.distributed.tensor import DTensor, distribute_tensor

    for key, own in backbone.state_dict(prefix=prefix).items():
        if isinstance(own, DTensor) and type(stored := state.get(key)) is Tensor and stored.shape == own.shape:
            state[key] = distribute_tensor(stored.contiguous(), own.device_mesh, own.placements)


def _snapshot(module: nn.Module) -> tuple[type, dict[str, Any]]:
    return type(module), {
        name: hooks.copy() for name, hooks in vars(module).items() if "_hooks" in name and isinstance(hooks, dict)
    }


def _put_back(snapshots: dict[nn.Module, tuple[type, dict[str, Any]]]) -> None:
    """torch has no call that undoes `fully_shard`, which changes a module's class, its hooks and some attributes."""
    from torch.distributed._composable_state import _module_state_mapping

    for module, (cls, hooks) in snapshots.items():
        module.__class__ = cls
        for name in [name for name in vars(module) if "fsdp" in name or "composable_api" in name]:
            delattr(module, name)
        for name, before in hooks.items():
            vars(module)[name].clear()  # in place, since the handles of earlier hooks refer to it
            vars(module)[name].update(before)
        _module_state_mapping.pop(module, None)
