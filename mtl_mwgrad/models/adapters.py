"""One frozen base that runs with each particle's adapters. Hooks add them, so its layers and weights are its own."""

import hashlib
import logging
import threading
import warnings
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils.module_tracker import ModuleTracker

from mtl_mwgrad.checks import listed
from mtl_mwgrad.models import calling
from mtl_mwgrad.models.lora import LoRA, Pair, change_of_outputs
from mtl_mwgrad.structures import map_tensors, tensors_in, with_tensors

log = logging.getLogger(__name__)

#: Per adapted layer, its A and B. The key names their owner too, since several models may hook into one base.
Matrices = dict[tuple["AdaptedBase", str], tuple[Tensor, Tensor]]
#: What this thread's pass uses: `forward`, and `backward` for the layers that a gradient checkpoint runs again.
_running = threading.local()
_CHECKPOINTS = "It uses gradient checkpointing."


class AdaptedTrunk(nn.Module):
    """One particle's own parameters: its pairs, and the trunk that follows the base."""

    def __init__(self, trunk: nn.Module, layers: dict[str, nn.Module], settings: LoRA) -> None:
        super().__init__()
        self.trunk = trunk
        self.adapters = nn.ModuleDict({f"/{n.replace('.', '/')}": Pair(layer, settings) for n, layer in layers.items()})


class AdaptedBase:
    """Prepares a frozen `base` for adapters, and runs it."""

    #: The base's weights that a checkpoint holds. Its `fingerprint` stands for all others.
    held: tuple[str, ...] = ()
    #: The fingerprint of all weights, for a state that holds none.
    _whole_fingerprint: Tensor | None = None

    def __init__(self, base: nn.Module, settings: LoRA) -> None:
        if not isinstance(settings, LoRA):
            raise TypeError(f"adapters must be a LoRA, as in LoRA(rank=8), not {settings!r}.")
        self.base = base
        self.layers = settings.chosen(base)
        self._take_fingerprints()
        self.runs_in_turn, self._unseen = False, set(self.layers)
        #: Whether adapters run in a reentrant checkpoint, which has no gradient unless one of its inputs needs one.
        self._is_reentrant = False
        # In front of a user's hooks, which then see what they would after a merge.
        self._hooks = [
            layer.register_forward_hook(partial(self._adapt, name), prepend=True, with_kwargs=True)
            for name, layer in self.layers.items()
        ]

    @torch.compiler.disable
    def __call__(self, trunks: Any, inputs: Any) -> list[Any]:
        """The base's outputs for each particle."""
        if any(parameter.requires_grad for parameter in self.base.parameters()):
            raise ValueError("The backbone under adapters must stay frozen, because no checkpoint holds its weights.")
        each = [[(pair.A, pair.B) for pair in trunk.adapters.values()] for trunk in trunks]
        for layer in self.base.modules():  # for good, since a gradient checkpoint runs some of them again later
            _set_mode(layer, trunks.training)
        # The hooks of a sharded base would not see that a tensor within vmap needs a gradient.
        if len(each) > 1 and not (self.runs_in_turn or torch.compiler.is_compiling() or is_sharded(self.base)):
            try:
                return self._together(each, inputs)
            except RuntimeError as error:  # a fault of the network or the inputs comes up again below
                cause = str(error).strip().partition("\n")[0]
                cause = _CHECKPOINTS if getattr(self.base, "is_gradient_checkpointing", False) else cause
            outputs = [self._alone(pairs, inputs) for pairs in each]
            log.warning("The backbone does not allow its particles to run in one batch, so they run in turn: %s", cause)
            self.runs_in_turn = True
            return outputs
        return [self._alone(pairs, inputs) for pairs in each]

    def merge(self, particle: AdaptedTrunk) -> None:
        """Leaves a plain network, with that particle's weights."""
        for layer, pair in zip(self.layers.values(), particle.adapters.values(), strict=True):
            cast(Pair, pair).merge_into(layer)
        for hook in self._hooks:
            hook.remove()

    def renew_fingerprint(self) -> None:
        """Weights may have been loaded into the base since its factory made it."""
        if not is_sharded(self.base):
            self._take_fingerprints()

    def _take_fingerprints(self) -> None:
        # transformers draws a pooler at each load of a model that was published without one, as RoBERTa was.
        self.held = tuple(name for name in self.base.state_dict() if "pooler" in name.split("."))
        self.fingerprint = fingerprint(self.base, self.held)
        self._whole_fingerprint = fingerprint(self.base) if self.held else None

    def completed(self, stored: Mapping[str, Tensor], stored_fingerprint: Tensor) -> dict[str, Tensor]:
        """The base's whole state: the `stored` weights, and its own where the fingerprint vouches for them."""
        own = self.fingerprint if stored or self._whole_fingerprint is None else self._whole_fingerprint
        if not torch.equal(stored_fingerprint.cpu(), own):
            raise ValueError(
                "These adapters were trained on other weights than the backbone has now, and a checkpoint does not "
                "hold those. Make its factory load the same weights, in the same precision, and draw none at random."
            )
        return self.base.state_dict() | {name: value for name, value in stored.items() if name in self.held}

    def _together(self, each: list[Any], inputs: Any) -> list[Any]:
        """Under vmap, what no adapter has touched yet has no axis of particles. So it is computed once."""
        structure = None

        def run(pairs: Any) -> list[Tensor]:
            nonlocal structure
            return tensors_in(structure := self._run(pairs, inputs, mapped=pairs[0][0]))

        stacked = [tuple(map(torch.stack, zip(*pairs, strict=True))) for pairs in zip(*each, strict=True)]
        with torch.autograd.graph.disable_saved_tensors_hooks(_CHECKPOINTS):
            tensors = torch.vmap(run, randomness="same")(stacked)
        return [with_tensors(structure, own) for own in zip(*map(Tensor.unbind, tensors), strict=True)]

    def _alone(self, pairs: Any, inputs: Any) -> Any:
        was_known, outputs, matrices = self._is_reentrant, self._run(pairs, inputs), self._by_layer(pairs)
        if self._is_reentrant and not was_known:
            outputs = self._run(pairs, inputs)
        # Autograd takes the latest operation first, so it is through with one particle before it begins the next.
        for tensor in tensors_in(outputs):
            if tensor.grad_fn is not None:
                tensor.register_hook(lambda _: setattr(_running, "backward", matrices))
        return outputs

    def _run(self, pairs: Any, inputs: Any, mapped: Tensor | None = None) -> Any:
        _running.forward, _running.has_graph = self._by_layer(pairs), torch.is_grad_enabled()
        tracks = self._is_reentrant and _running.has_graph
        try:
            with _FusedKernels(mapped, tracks):
                outputs = calling.run(self.base, map_tensors(_tracked, inputs) if tracks else inputs)
        finally:
            _running.forward = {}
        if not tensors_in(outputs):
            raise ValueError("Under adapters the backbone must return a tensor, or a tuple, list or dict of them.")
        if len(self._unseen) == len(self.layers):
            raise ValueError(
                f"The backbone called none of the layers that have adapters ({listed(self.layers)}), so they could "
                "learn nothing. Choose layers that it runs, with LoRA's `layers` or `last_layers`."
            )
        if unseen := sorted(self._unseen):
            self._unseen = set()
            warnings.warn(f"The backbone did not call {listed(unseen)}, so the adapters there are idle.", stacklevel=1)
        return outputs

    def _by_layer(self, pairs: Any) -> Matrices:
        return {(self, name): pair for name, pair in zip(self.layers, pairs, strict=True)}

    def _adapt(self, name: str, layer: nn.Module, arguments: Any, keywords: Any, outputs: Tensor) -> Tensor:
        matrices = getattr(_running, "backward" if ModuleTracker().is_bw else "forward", {})
        if (self, name) not in matrices:  # the base was called on its own, or by another model
            return outputs
        self._unseen.discard(name)
        self._is_reentrant |= not torch.is_grad_enabled() and _running.has_graph
        inputs = [*arguments, *keywords.values()][0]
        return change_of_outputs(layer, inputs, *matrices[self, name]).add_(outputs).to(outputs.dtype)


def is_sharded(base: nn.Module) -> bool:
    return any(type(parameter) is not nn.Parameter for parameter in base.parameters())


def fingerprint(base: nn.Module, without: Collection[str] = ()) -> Tensor:
    """A hash of its weights, which widening their dtype does not change."""
    digest = hashlib.sha256()
    for value in tensors_in({name: value for name, value in base.state_dict().items() if name not in without}):
        digest.update(value.cpu().float().contiguous().numpy().data)
    return torch.tensor(list(digest.digest()), dtype=torch.uint8)


def _set_mode(layer: nn.Module, trains: bool) -> None:
    """In evaluation mode transformers sets no gradient checkpoints, and cuDNN has no backward pass for an RNN."""
    layer.training = trains and (bool(getattr(layer, "gradient_checkpointing", False)) or isinstance(layer, nn.RNNBase))
    if layer.training:  # for those reasons only, so without dropout
        vars(layer).update({name: 0.0 for name, rate in vars(layer).items() if "drop" in name and type(rate) is float})


def _tracked(tensor: Tensor) -> Tensor:
    return tensor + tensor.new_zeros((), requires_grad=True) if tensor.is_floating_point() else tensor


class _FusedKernels(TorchFunctionMode):
    """Takes linear layers and attention out of vmap, under which their fused kernels are missing or faulty.

    Any such mode also keeps torch's transformer layers off their fast path, which would skip the hooks.
    If it `tracks`, embeddings need a gradient.
    """

    def __init__(self, mapped: Tensor | None, tracks: bool) -> None:
        self.mapped, self.tracks = mapped, tracks
        self.unmapped: list[Any] = [F.linear, F.scaled_dot_product_attention]
        if mapped is not None and calling.is_autocast(mapped.device.type):  # under vmap these take no mixed dtypes
            self.unmapped += [F.batch_norm, F.conv1d, F.conv2d, F.conv3d]

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        if self.mapped is not None and function in self.unmapped:
            return _OutsideVmap.apply(self.mapped, function, list(keywords), *arguments, *keywords.values())
        if self.mapped is not None and function is F.multi_head_attention_forward:
            keywords = keywords | {"need_weights": True}  # which it computes without those kernels
        outputs = function(*arguments, **keywords)
        return _tracked(outputs) if self.tracks and function in (F.embedding, F.embedding_bag) else outputs


class _OutsideVmap(torch.autograd.Function):
    """Only its rule for vmap ever runs, since its first argument is always mapped. Autograd follows that rule."""

    forward = setup_context = staticmethod(lambda *_: None)  # type: ignore[assignment]

    @staticmethod
    def vmap(info: Any, axes: Any, mapped: Tensor, function: Any, names: list[str], *values: Any) -> Any:  # type: ignore[override]
        axes = [axis if isinstance(axis, int) else None for axis in axes[3:]]  # a stride has a tuple of None
        count = len(values) - len(names)

        def call(*given: Any) -> Tensor:
            return function(*given[:count], **dict(zip(names, given[count:], strict=True)))

        if all(axis is None for axis in axes):
            return call(*values), None
        if function is F.linear and count and all(axis is None for axis in axes[1:]):
            return call(values[0].movedim(axes[0], 0), *values[1:]), 0
        each = [[v] * info.batch_size if axis is None else v.unbind(axis) for v, axis in zip(values, axes, strict=True)]
        return torch.stack([call(*own) for own in zip(*each, strict=True)]), 0
