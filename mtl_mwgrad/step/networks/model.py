"""A `NetworkEnsemble` as the step's `Model`."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mtl_mwgrad.checks import listed, quoted, suggestion
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.priorities import mixing_refused
from mtl_mwgrad.models.network_ensemble import NamedLosses, NetworkEnsemble
from mtl_mwgrad.step.backward import has_reentrant_checkpoint, leaves_of, reached_by_backward
from mtl_mwgrad.step.networks.losses import NetworkLosses
from mtl_mwgrad.step.networks.roles import Roles
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.ranks import Ranks

#: A batch that has gone through the networks: each particle's losses.
NetworkPass = list[NamedLosses]


def run_networks(ensemble: NetworkEnsemble, batch: object) -> NetworkPass:
    """The forward passes. They are all that runs in mixed precision."""
    with ensemble.share.own_randomness():
        return [ensemble.losses(index, batch) for index in range(len(ensemble.trunks))]


def names_in(batch: NetworkPass, ranks: Ranks) -> list[str]:
    """The names of the losses that any particle has on any rank."""
    own = [name for losses in batch for name in losses]
    return list(dict.fromkeys(name for names in ranks.gather(own) for name in names))


class NetworkModel:
    """Make it once the ensemble knows the names of its losses, and is on its device.

    Args:
        ensemble: The networks. Its `reach` is kept up to date.
        flow: How the networks move.
        ranks: The processes that share each batch.
        outer_parameters: Parameters outside the ensemble, such as a subclass's. They move where a loss reaches them.
    """

    def __init__(
        self, ensemble: NetworkEnsemble, flow: Flow, ranks: Ranks, outer_parameters: Sequence[nn.Parameter] = ()
    ) -> None:
        self.ensemble = ensemble
        self._flow = flow
        self._ranks = ranks
        self._everyone = Ranks(ranks.size * ensemble.share.size)
        self._outer_parameters = outer_parameters
        self._networks = [dict(network.named_parameters()) for network in ensemble.trunks]
        self._name_of: dict[Tensor, str] = {
            parameter: name for own in self._networks for name, parameter in own.items()
        }
        self._are_trainable: list[bool] = []
        self._is_reentrant = False
        self._used_outer: set[Tensor] = set()
        self._roles: Roles | None = None

    def losses(self, batch: NetworkPass, position: Position) -> NetworkLosses:
        names = self.ensemble.objectives
        self._require_known_names(batch)
        found_more = position.starts_step and self._follow_graphs(batch)

        zero = self._flow.weights.new_zeros(())
        terms = [_stacked([losses.get(name, zero) for losses in batch], zero) for name in names]
        values = torch.stack([term.detach() for term in terms]).sum(1) / self._flow.num_particles
        are_given = [self._is_given(name, term) for name, term in zip(names, terms, strict=True)]
        if self._everyone.size > 1:
            sums = self._everyone.sum(torch.cat([values, values.new_tensor([*are_given, found_more])]))
            *counts, ranks_that_found_more = sums[len(names) :].tolist()
            values = sums[: len(names)]
            if self._ranks.size > 1:  # DDP averages over all ranks, and a loss must be averaged over those that have it
                terms = [term * (self._ranks.size / max(count, 1)) for term, count in zip(terms, counts, strict=True)]
                values = values / sums[len(names) : -1].clamp(min=1)
            are_given = [count > 0 for count in counts]
            found_more = ranks_that_found_more > 0
        if found_more or self._roles is None:
            self._assign_roles()

        assert self._roles is not None
        common = [parameter for parameter in self._outer_parameters if parameter in self._used_outer]
        return NetworkLosses(
            names, terms, values, are_given, self._roles, common, position.loss_scale, self._is_reentrant
        )

    def _require_known_names(self, batch: NetworkPass) -> None:
        known = self.ensemble.reach
        new = [name for losses in batch for name in losses if name not in known]
        if new:
            raise ValueError(
                f"A batch gave the loss {new[0]!r}, which the first batch did not.{suggestion(new[0], known)} The "
                f"first batch names all losses, and it gave {quoted(known)}. Only later ones may leave some out."
            )

    def _is_given(self, name: str, term: Tensor) -> bool:
        """A constant of zero, as for a batch without the labels that a loss needs, counts as leaving it out."""
        if term.requires_grad:
            return True
        if term.nan_to_num(0, 0, 0).any():  # a value that is not finite has an error of its own
            raise _unreaching(name)
        return False

    def _follow_graphs(self, batch: NetworkPass) -> bool:
        """Note which parameters each loss reaches. Returns whether the roles must be assigned anew."""
        are_trainable = [parameter.requires_grad for parameter in self._name_of]
        is_fresh = are_trainable != self._are_trainable  # the first batch, or a callback has frozen or thawed some
        self._are_trainable = are_trainable
        if not is_fresh and self._roles is not None and self._roles.are_final and not self._outer_parameters:
            return False
        if is_fresh:
            self._is_reentrant = has_reentrant_checkpoint([loss for losses in batch for loss in losses.values()])

        found_more = is_fresh
        # Following a graph takes about as long as going backward through a small one, so one particle stands for all.
        particles = batch if is_fresh else batch[:1]
        for name, reached in self.ensemble.reach.items():
            roots = [losses[name] for losses in particles if name in losses]
            leaves = leaves_of(roots)
            if is_fresh and self._is_reentrant:
                leaves |= reached_by_backward(roots, [*self.ensemble.trunks.parameters(), *self._outer_parameters])
            if is_fresh:
                self._warn_of_strangers(name, leaves)
            now = {self._name_of[leaf] for leaf in leaves if leaf in self._name_of}
            outer = leaves.intersection(self._outer_parameters)
            if not (now <= reached and outer <= self._used_outer):
                found_more = True
                reached |= now
                self._used_outer |= outer
        return found_more

    def _assign_roles(self) -> None:
        """Every rank must call it, because a loss may reach a parameter on one rank alone."""
        reach = self.ensemble.reach
        outer = [parameter in self._used_outer for parameter in self._outer_parameters]
        for their_reach, their_outer in self._everyone.gather((reach, outer)):
            for name, reached in their_reach.items():
                reach[name] |= reached
            self._used_outer |= {
                own for own, is_used in zip(self._outer_parameters, their_outer, strict=True) if is_used
            }
        for name, reached in reach.items():
            if not reached:
                raise _unreaching(name)
        if self._flow.is_front and self._used_outer:
            raise mixing_refused("a parameter outside the networks", "Move it into the network, or freeze it")
        if self._used_outer:
            self.ensemble.share.refuse("a trained parameter outside the networks")
        flags = [[parameter.requires_grad for parameter in own.values()] for own in self._networks]
        if any(own != flags[0] for own in flags):
            raise ValueError("The particles differ in which parameters are frozen. Freeze the same in all.")
        self._roles = Roles(self._networks, reach, self._flow.weights.dtype, self.ensemble.share.own)

    def _warn_of_strangers(self, name: str, leaves: set[Tensor]) -> None:
        strangers = leaves - self._name_of.keys() - set(self._outer_parameters)
        shapes = [str(tuple(leaf.shape)) for leaf in strangers if isinstance(leaf, nn.Parameter)]
        if shapes:
            warnings.warn(
                f"The loss {name!r} depends on parameters outside its network, of shapes {listed(sorted(shapes))}, and "
                "those do not learn. Make them part of the network, or freeze them with requires_grad_(False).",
                stacklevel=1,
            )


def _stacked(losses: list[Tensor], like: Tensor) -> Tensor:
    """A constant may be on another device than the losses that have a graph."""
    return torch.stack([loss if loss.requires_grad else loss.to(like) for loss in losses]).to(like)


def _unreaching(name: str) -> ValueError:
    return ValueError(
        f"The loss {name!r} reaches no trainable parameter of the network, so it cannot be learnt. Look for detach(), "
        "item() or no_grad(), and for a derivative that was taken without create_graph=True."
    )
