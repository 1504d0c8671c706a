"""The particles of a `ParticleModule`: m copies of any network, or m sets of adapters for one."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from mtl_mwgrad.checks import require_count
from mtl_mwgrad.copies import private_copy
from mtl_mwgrad.models import calling, factories
from mtl_mwgrad.models.adapted_base import AdaptedBase, adapted_trunks
from mtl_mwgrad.models.base_ensemble import BaseEnsemble, NamedParameters
from mtl_mwgrad.models.factories import Factory, trainable
from mtl_mwgrad.models.layout import decoded_layout, encoded_layout
from mtl_mwgrad.models.lora import LoRA

#: Takes one particle's network and a batch, and returns losses by name.
LossFunction = Callable[[Any, Any], Mapping[str, Any]]
#: One particle's losses by name, each a tensor without axes.
NamedLosses = dict[str, Tensor]

#: What a loss function raises if it takes apart a network's losses, and the network has given its predictions.
_MISREAD_OUTPUTS = (TypeError, LookupError, AttributeError, ValueError)


class _Call(NamedTuple):
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


class _Scoring(NamedTuple):
    batch: object


class NetworkEnsemble(BaseEnsemble):
    """Each particle's whole network is its trunk. Under adapters the one frozen network is the backbone."""

    trunks: nn.ModuleList

    def __init__(self, make_network: Factory, losses: LossFunction, num_particles: int, adapters: LoRA | None) -> None:
        super().__init__()
        require_count(num_particles=num_particles)
        factories.require_factories(make_network=make_network)
        _require_loss_function(losses)
        # In a tuple, so that a loss that is a module stays out of checkpoints, as those of an `Ensemble` do.
        self._losses = (losses,)
        self.backbone = None
        self.adapted = None
        if adapters is None:
            self.trunks = nn.ModuleList(factories.make_networks(make_network, num_particles))
        else:
            # A layer that the factory draws at random is not stored either, so `load` draws it again from this.
            self.register_buffer("random_state", torch.get_rng_state())
            (self.backbone,) = factories.make_networks(make_network, 1, freeze=True)
            self.adapted = AdaptedBase(self.backbone, adapters)
            self.trunks = nn.ModuleList(self.adapted.new_particle(nn.Identity()) for _ in range(num_particles))
        #: By the name of each loss, the names of the parameters that it has reached so far. The first batch fills it.
        self.reach: dict[str, set[str]] = {}
        self._needs_training_mode = False

    @property
    def objectives(self) -> list[str]:
        return list(self.reach)

    @property
    def loss_function(self) -> LossFunction:
        return self._losses[0]

    def plainly_named_parameters(self) -> NamedParameters:
        return self._named_trunk_parameters(prefix="")

    # Running the networks

    def forward(self, *arguments: Any, **keywords: Any) -> Any:
        """What the networks return, with the particles as each tensor's first axis."""
        return tree_map(_along_particles, *self._ask_all(_Call(arguments, keywords)))

    def scored_losses(self, batch: object) -> list[NamedLosses]:
        """The losses of each of all particles, without their graphs."""
        return self._ask_all(_Scoring(batch))

    def _ask_all(self, question: _Call | _Scoring) -> list[Any]:
        return [own for of_share in self.share.answers(self.answer, question) for own in of_share]

    def answer(self, question: _Call | _Scoring) -> list[Any]:
        """A list, with the answer of each of this process's particles."""
        if isinstance(question, _Scoring):
            return [self._detached_losses(index, question.batch) for index in range(len(self.trunks))]

        def call(network: nn.Module) -> Any:
            return network(*private_copy(question.arguments), **private_copy(question.keywords))

        return [self._run(index, call) for index in range(len(self.trunks))]

    @torch.enable_grad()
    def _detached_losses(self, index: int, batch: object) -> NamedLosses:
        return {name: loss.detach() for name, loss in self.losses(index, batch).items()}

    def losses(self, index: int, batch: object) -> NamedLosses:
        """One particle's losses. It gets a copy of the batch, since the user's function may change that."""

        def call(network: nn.Module) -> NamedLosses:
            if network.training:
                return _checked(self.loss_function(network, private_copy(batch)))
            return self._losses_in_evaluation_mode(network, batch)

        return self._run(index, call)

    def _losses_in_evaluation_mode(self, network: nn.Module, batch: object) -> NamedLosses:
        """A detector gives its losses only in training mode. Nothing but a failed call shows that a network is such."""
        if not self._needs_training_mode:
            try:
                return _checked(self.loss_function(network, private_copy(batch)))
            except _MISREAD_OUTPUTS:
                pass  # an error that has another cause is raised again below
        with _containers_in_training_mode(network):
            losses = _checked(self.loss_function(network, private_copy(batch)))
        self._needs_training_mode = True
        return losses

    def _run(self, index: int, call: Callable[[nn.Module], Any]) -> Any:
        if self.adapted is None:
            return call(self.trunks[index])
        return self.adapted.call_with(adapted_trunks(self.trunks)[index], call)

    def network(self, index: int) -> nn.Module:
        """A copy of one particle's network, with its adapters merged."""
        if self.adapted is None:
            return deepcopy(self.trunks[index])
        adapted = deepcopy(self.adapted)
        adapted.merge(adapted_trunks(self.trunks)[index])
        return adapted.base

    def _apply(self, *arguments: Any, **keywords: Any) -> "NetworkEnsemble":
        if isinstance(self.loss_function, nn.Module):
            self.loss_function._apply(*arguments, **keywords)
        return super()._apply(*arguments, **keywords)

    # The state dict

    def get_extra_state(self) -> Tensor:
        return encoded_layout({"reach": {name: sorted(reached) for name, reached in self.reach.items()}})

    def set_extra_state(self, state: Tensor) -> None:
        self.reach = {name: set(reached) for name, reached in decoded_layout(state)["reach"].items()}


def _require_loss_function(losses: object) -> None:
    if not callable(losses):
        raise TypeError(
            "losses must be one function of (network, batch) that returns the losses by name, as in "
            f"{{'fit': ..., 'smooth': ...}}, and is {losses!r:.60}."
        )
    if isinstance(losses, nn.Module) and trainable(losses):
        raise ValueError("`losses` has parameters, which would not train. Put them in the network, or freeze them.")


def _checked(losses: object) -> NamedLosses:
    """A loss that is None is left out."""
    if not isinstance(losses, Mapping) or not all(isinstance(name, str) for name in losses):
        raise TypeError(
            f"`losses` must return a dict of losses by name, as in {{'fit': loss}}, and gave {losses!r:.60}."
        )
    return {name: _as_scalar(name, loss) for name, loss in losses.items() if loss is not None}


def _as_scalar(name: str, loss: object) -> Tensor:
    if isinstance(loss, int | float):  # such as the sum of no terms
        return torch.tensor(float(loss))
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        found = f"has shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"is {loss!r:.40}"
        raise ValueError(f"The loss {name!r} must be a scalar tensor, and {found}. Take its mean, or leave it out.")
    if loss.is_complex():
        raise ValueError(f"The loss {name!r} is complex, and must be a real scalar. Take its abs() or its real part.")
    return loss.reshape(()) if loss.ndim else loss


def _along_particles(*values: Any) -> Any:
    """Tensors of one shape are stacked. Anything else, such as a detector's boxes, becomes a list of m."""
    first = values[0]
    if all(isinstance(value, Tensor) and value.shape == first.shape for value in values):
        return torch.stack(values)
    return None if all(value is None for value in values) else list(values)


@contextmanager
def _containers_in_training_mode(network: nn.Module) -> Iterator[None]:
    """Layers such as BatchNorm and dropout hold no other modules, and stay in evaluation mode."""
    containers = [module for module in network.modules() if module is network or calling.is_container(module)]
    modes = [module.training for module in containers]
    for module in containers:
        module.training = True
    try:
        yield
    finally:
        for module, mode in zip(containers, modes, strict=True):
            module.training = mode
