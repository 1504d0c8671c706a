"""One frozen network, the base, that runs with each particle's adapters.

Hooks add the adapters' effect to the layers' outputs, so the base keeps its own layers and weights.
"""

import logging
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import listed
from mtl_mwgrad.hashing import digest
from mtl_mwgrad.models import calling
from mtl_mwgrad.models.adapter_hooks import AdapterHooks, Matrices
from mtl_mwgrad.models.adapter_mode import AdapterMode, requiring_gradient
from mtl_mwgrad.models.lora import LoRA, Pair
from mtl_mwgrad.models.sharded import gathered, is_sharded
from mtl_mwgrad.structures import map_tensors, tensors_in, with_tensors

log = logging.getLogger(__name__)

_USES_CHECKPOINTING = "It uses gradient checkpointing."
#: The attributes in which torch's recurrent layers and transformers' models keep a rate of dropout as a plain number.
_DROPOUT_RATES = (
    "dropout",
    "dropout_p",
    "dropout_prob",
    "dropout_rate",
    "drop_prob",
    "drop_rate",
    "activation_dropout",
    "attention_dropout",
    "embedding_dropout",
    "hidden_dropout",
    "hidden_dropout_prob",
    "residual_dropout",
    "emb_pdrop",
    "resid_pdrop",
    "layerdrop",
)


class AdaptedTrunk(nn.Module):
    """One particle's own parameters: an adapter for each of the base's `layers`, and the trunk after the base."""

    def __init__(self, trunk: nn.Module, layers: dict[str, nn.Module], settings: LoRA) -> None:
        super().__init__()
        self.trunk = trunk
        self.adapters = nn.ModuleDict()
        for name, layer in layers.items():
            key = "/" + name.replace(".", "/")  # a ModuleDict refuses dots, and names such as "values"
            self.adapters[key] = Pair(layer, settings)

    def pairs(self) -> list[Pair]:
        """The adapters, in the order of the base's layers."""
        return cast(list[Pair], list(self.adapters.values()))

    def matrices(self) -> Matrices:
        return [(pair.A, pair.B) for pair in self.pairs()]


def adapted_trunks(trunks: nn.Module) -> list[AdaptedTrunk]:
    """The particles in the list of trunks of an ensemble that has adapters."""
    return cast(list[AdaptedTrunk], list(trunks.children()))


class AdaptedBase:
    """Prepares a frozen `base` for adapters, runs it, and keeps its weights out of state dicts."""

    def __init__(self, base: nn.Module, settings: LoRA) -> None:
        if not isinstance(settings, LoRA):
            raise TypeError(f"adapters must be a LoRA, as in LoRA(rank=8), not {settings!r}.")
        self.base = base
        self.settings = settings
        #: The layers that get adapters, by name.
        self.layers = settings.chosen(base)
        self.hooks = AdapterHooks(self.layers)
        #: Whether the base has failed under `vmap`, so that the particles run one after the other.
        self.runs_in_turn = False
        #: The weights that a state dict holds after all. transformers draws a pooler at random each time that it
        #: loads a model that was published without one, as RoBERTa was.
        self.held = [name for name in base.state_dict() if "pooler" in name.split(".")]
        #: A hash of all other weights, which stands for them in a state dict.
        self.fingerprint = fingerprint(base, without=self.held)

    def new_particle(self, trunk: nn.Module) -> AdaptedTrunk:
        """Fresh adapters for this base, in front of the `trunk`."""
        return AdaptedTrunk(trunk, self.layers, self.settings)

    def merge(self, particle: AdaptedTrunk) -> None:
        """Add the particle's adapters to the base's weights, and leave the base a plain network without hooks."""
        for layer, pair in zip(self.layers.values(), particle.pairs(), strict=True):
            pair.merge_into(layer)
        self.hooks.remove()

    # Running the base

    @torch.compiler.disable
    def __call__(self, particles: Sequence[AdaptedTrunk], inputs: Any) -> list[Any]:
        """The base's outputs for each particle."""
        self._prepare(is_training=particles[0].training)
        by_particle = [particle.matrices() for particle in particles]
        # The hooks of a sharded base would not see that a tensor within vmap needs a gradient.
        if len(particles) == 1 or self.runs_in_turn or torch.compiler.is_compiling() or is_sharded(self.base):
            return [self._run_alone(matrices, partial(self._outputs, inputs)) for matrices in by_particle]
        try:
            return self._run_together(by_particle, inputs)
        except RuntimeError as error:
            cause = str(error).strip().partition("\n")[0]
        # If the fault was the network's or the inputs', and not vmap's, it is raised again here.
        outputs = [self._run_alone(matrices, partial(self._outputs, inputs)) for matrices in by_particle]
        if getattr(self.base, "is_gradient_checkpointing", False):
            cause = _USES_CHECKPOINTING
        log.warning("The backbone does not allow its particles to run in one batch, so they run in turn: %s", cause)
        self.runs_in_turn = True
        return outputs

    @torch.compiler.disable
    def call_with(self, particle: AdaptedTrunk, call: Callable[[nn.Module], Any]) -> Any:
        """What `call` returns for the base, while that has this particle's adapters."""
        self._prepare(particle.training)
        return self._run_alone(particle.matrices(), partial(call, self.base))

    def _prepare(self, is_training: bool) -> None:
        if any(parameter.requires_grad for parameter in self.base.parameters()):
            raise ValueError("The backbone under adapters must stay frozen, because no checkpoint holds its weights.")
        _set_modes(self.base, is_training)

    def _run_together(self, by_particle: Sequence[Matrices], inputs: Any) -> list[Any]:
        """Run all particles under vmap. What no adapter has touched yet is the same for all, and is computed once."""
        structure = None

        def run(matrices: Matrices) -> list[Tensor]:
            nonlocal structure  # vmap can return only tensors, and the base may return more
            structure = self._run(matrices, partial(self._outputs, inputs), mapped=matrices[0][0])
            return tensors_in(structure)

        stacked = []
        for of_layer in zip(*by_particle, strict=True):
            a_matrices, b_matrices = zip(*of_layer, strict=True)
            stacked.append((torch.stack(a_matrices), torch.stack(b_matrices)))
        # Gradient checkpointing cannot work under vmap. This makes it fail now, and not in the backward pass.
        with torch.autograd.graph.disable_saved_tensors_hooks(_USES_CHECKPOINTING):
            tensors = torch.vmap(run, randomness="same")(stacked)
        unbound = [tensor.unbind() for tensor in tensors]
        return [with_tensors(structure, own) for own in zip(*unbound, strict=True)]

    def _run_alone(self, matrices: Matrices, call: Callable[[], Any]) -> Any:
        was_reentrant = self.hooks.are_in_reentrant_checkpoint
        outputs = self._run(matrices, call)
        if self.hooks.are_in_reentrant_checkpoint and not was_reentrant:
            outputs = self._run(matrices, call)  # the pass that found this out left the adapters without a graph
        self.hooks.add_in_backward_pass(matrices, tensors_in(outputs))
        return outputs

    def _run(self, matrices: Matrices, call: Callable[[], Any], mapped: Tensor | None = None) -> Any:
        """Make the `call` with these adapters. Under vmap, `mapped` is any tensor with an axis of particles."""
        with self.hooks.adding(matrices), AdapterMode(mapped, self._inputs_need_gradient()):
            outputs = call()
        if tensors_in(outputs):
            self._report_uncalled_layers()
        return outputs

    def _outputs(self, inputs: Any) -> Any:
        if self._inputs_need_gradient():
            inputs = map_tensors(requiring_gradient, inputs)
        outputs = calling.run(self.base, inputs)
        if not tensors_in(outputs):
            raise ValueError("Under adapters the backbone must return a tensor, or a tuple, list or dict of them.")
        return outputs

    def _inputs_need_gradient(self) -> bool:
        """A reentrant checkpoint gives no gradient to what it holds, unless one of its inputs needs one."""
        return self.hooks.are_in_reentrant_checkpoint and torch.is_grad_enabled()

    def _report_uncalled_layers(self) -> None:
        uncalled = sorted(self.hooks.uncalled)
        if len(uncalled) == len(self.layers):
            raise ValueError(
                f"The backbone called none of the layers that have adapters ({listed(self.layers)}), so they could "
                "learn nothing. Choose layers that it runs, with LoRA's `layers` or `last_layers`."
            )
        if uncalled:
            self.hooks.uncalled.clear()  # so that this is said once
            warnings.warn(
                f"The backbone did not call {listed(uncalled)}, so the adapters there are idle.", stacklevel=1
            )

    # State dicts, in which the keys of the base begin with `prefix`

    def renew_fingerprint(self) -> None:
        """Take the fingerprint again, since weights may have been loaded into the base after its factory made it."""
        if not is_sharded(self.base):
            self.fingerprint = fingerprint(self.base, without=self.held)

    def replace_weights_by_fingerprint(self, state: dict[str, Any], prefix: str) -> None:
        for key in list(state):
            if key.startswith(prefix) and key.removeprefix(prefix) not in self.held:
                del state[key]
        state[prefix + "fingerprint"] = self.fingerprint

    def replace_fingerprint_by_weights(self, state: dict[str, Any], prefix: str) -> None:
        """Fill in the base's own weights, if they are those that the stored fingerprint stands for."""
        if prefix + "fingerprint" not in state:
            return
        stored_fingerprint = state.pop(prefix + "fingerprint")
        stored = [name for name in self.held if prefix + name in state]
        own_fingerprint = self.fingerprint if stored == self.held else fingerprint(self.base, without=stored)
        if not torch.equal(stored_fingerprint.cpu(), own_fingerprint):
            raise ValueError(
                "These adapters were trained on other weights than the backbone has now, and a checkpoint does not "
                "hold those. Make its factory load the same weights, in the same precision, and draw none at random."
            )
        for name, value in self.base.state_dict().items():
            if name not in stored:
                state[prefix + name] = value


def fingerprint(base: nn.Module, without: Collection[str] = ()) -> Tensor:
    """A hash of the base's weights, except those named in `without`. Widening their dtype does not change it."""
    state = {name: value for name, value in base.state_dict().items() if name not in without}
    contents = (gathered(tensor).cpu().float().contiguous().numpy().data for tensor in tensors_in(state))
    return torch.tensor(list(digest(contents)), dtype=torch.uint8)


def _set_modes(base: nn.Module, is_training: bool) -> None:
    """Put the base in evaluation mode, except for the layers that need training mode for a backward pass.

    transformers sets its gradient checkpoints only in training mode, and only there has cuDNN a backward pass for a
    recurrent layer. Such a layer loses its own dropout, so that it computes what it does in evaluation mode. Nothing is
    undone after the pass, because a gradient checkpoint runs its layers again later.
    """
    for layer in base.modules():
        needs_training_mode = isinstance(layer, nn.RNNBase) or bool(getattr(layer, "gradient_checkpointing", False))
        layer.training = is_training and needs_training_mode
        if layer.training:
            for name in _DROPOUT_RATES:
                if isinstance(getattr(layer, name, None), float):
                    setattr(layer, name, 0.0)
