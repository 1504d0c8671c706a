"""Cutting a model, and what a checkpoint holds of it, down to one rank's trunks, and making those whole again."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from mtl_mwgrad.checkpoints import Checkpoint, State
from mtl_mwgrad.memory import release_freed_memory
from mtl_mwgrad.models.base_ensemble import BaseEnsemble
from mtl_mwgrad.models.share import SomeParticles
from mtl_mwgrad.models.stacked import Stacked
from mtl_mwgrad.structures import map_tensors

TRUNKS = "ensemble.trunks."
_OF_ONE_TRUNK = re.compile(rf"{re.escape(TRUNKS)}(\d+)(\..*)")


class OwnTrunks:
    """From its making until `restore`, the ensemble has only this rank's trunks.

    Trunks in a list are numbered from 0 on each rank, and stacked ones are rows of each tensor. The methods translate
    between that and the whole model, for anything that is keyed like a state dict.
    """

    def __init__(self, ensemble: BaseEnsemble, share: SomeParticles) -> None:
        self._ensemble = ensemble
        self._share = share
        self._all = ensemble.trunks
        self._count = len(ensemble.trunks)
        #: For each parameter of the other ranks' trunks, a tensor with its shape and layout and without memory.
        self._absent: dict[nn.Parameter, Tensor] = {}
        if isinstance(self._all, Stacked):
            self._all.replace_particles(len(share.of_ranks[share.exchange.rank]), self._own_rows)
        else:
            ensemble.trunks = nn.ModuleList(list(self._all)[share.own])
            for parameter in set(self._all.parameters()) - set(ensemble.parameters()):
                self._absent[parameter] = torch.empty_like(parameter, device="meta")
                parameter.data = parameter.new_empty(0)
        ensemble.share = share
        release_freed_memory()

    def restore(self) -> None:
        """Give the ensemble all trunks again. It must be on the host."""
        ensemble = self._ensemble
        state = self.whole(ensemble.trunks.state_dict(prefix=TRUNKS))
        if isinstance(self._all, Stacked):
            repeats = len(self._all)
            self._all.replace_particles(self._count, lambda own: torch.cat([own[: len(own) // repeats]] * self._count))
        else:
            for parameter, like in self._absent.items():
                parameter.data = torch.empty_like(like, device="cpu")
            for trunk in self._all:
                _copy_flags(ensemble.trunks[0], trunk)  # type: ignore[index]
        self._all.load_state_dict({key.removeprefix(TRUNKS): value for key, value in state.items()})
        ensemble.trunks = self._all
        del ensemble.share

    # From the whole model to this rank

    def own(self, whole: Mapping[str, Any]) -> State:
        own = {}
        for key, value in whole.items():
            one_trunk = _OF_ONE_TRUNK.fullmatch(key)
            if not key.startswith(TRUNKS):
                own[key] = value
            elif one_trunk is None:
                own[key] = map_tensors(self._own_rows, value)
            elif int(one_trunk[1]) in self._share.of_ranks[self._share.exchange.rank]:
                own[_shifted(key, -self._share.first)] = value
        return own

    def cut_optimizer_state(self, checkpoint: Checkpoint) -> None:
        """In place, leave the checkpoint with the optimiser's state for this rank's parameters."""
        stored = checkpoint["optimizer_states"][0]
        groups = [self.own(group) for group in _by_name(stored, checkpoint["optimized"])]
        checkpoint["optimizer_states"][0], checkpoint["optimized"] = _by_number(stored, groups)

    def _own_rows(self, stacked: Tensor) -> Tensor:
        if not stacked.ndim:
            return stacked
        rows = len(stacked) // self._count
        return stacked[self._share.own.start * rows : self._share.own.stop * rows].clone()

    # From all ranks to the whole model. Every rank must call these.

    def whole(self, own: Mapping[str, Any]) -> State:
        """Through the host, on every rank. One rank's trunks travel at a time."""
        exchange = self._share.exchange
        of_trunks = map_tensors(Tensor.cpu, {key: value for key, value in own.items() if key.startswith(TRUNKS)})
        of_ranks = [exchange.broadcast(of_trunks, source) for source in range(exchange.size)]
        return self._joined(own, [map_tensors(Tensor.clone, entries) for entries in of_ranks])

    def join_optimizer_state(self, checkpoint: Checkpoint) -> None:
        """In place, give the first rank's checkpoint the optimiser's state for all parameters. Only it writes one."""
        thawed = self._share.gather(dict.fromkeys(checkpoint.get("thawed", [])))
        checkpoint["thawed"] = list(self._joined(thawed[0], thawed))
        if not checkpoint.get("optimizer_states"):
            return
        stored = checkpoint["optimizer_states"][0]
        groups = _by_name(stored, checkpoint["optimized"])
        of_trunks = [{name: group[name] for name in group if name.startswith(TRUNKS)} for group in groups]
        of_ranks = self._share.exchange.gather_on_first(map_tensors(Tensor.cpu, of_trunks))
        if self._share.exchange.rank == 0:
            of_ranks = map_tensors(Tensor.clone, of_ranks)  # each was a view of all that its rank had sent
            whole = [self._joined(group, theirs) for group, *theirs in zip(groups, *of_ranks, strict=True)]
            checkpoint["optimizer_states"][0], checkpoint["optimized"] = _by_number(stored, whole)

    def _joined(self, own: Mapping[str, Any], of_ranks: Sequence[Mapping[str, Any]]) -> State:
        """`own`, with the entries of all ranks' trunks where those of its own trunks stand."""
        trunks = {}
        for particles, entries in zip(self._share.of_ranks, of_ranks, strict=True):
            for key, value in entries.items():
                if _OF_ONE_TRUNK.fullmatch(key):
                    trunks[_shifted(key, particles.start)] = value
                elif key.startswith(TRUNKS) and key not in trunks:
                    trunks[key] = _joined_rows([theirs[key] for theirs in of_ranks])
        whole: State = {}
        for key, value in own.items():
            if not key.startswith(TRUNKS):
                whole[key] = value
            elif trunks:
                whole |= trunks
                trunks = {}
        return whole


def _shifted(key: str, by: int) -> str:
    return _OF_ONE_TRUNK.sub(lambda found: f"{TRUNKS}{int(found[1]) + by}{found[2]}", key)


def _joined_rows(values: Sequence[Any]) -> Any:
    """Of a stacked tensor, or of an optimiser's moments for one. A count has no axes, and is the same in all."""
    first = values[0]
    if isinstance(first, Mapping):
        return {key: _joined_rows([value[key] for value in values]) for key in first}
    return torch.cat(list(values)) if isinstance(first, Tensor) and first.ndim else first


def _by_name(stored: Mapping[str, Any], names: Sequence[str]) -> list[State]:
    """For each group of an optimiser's state, its parameters' moments by name."""
    if "" in names:
        raise ValueError("The optimiser has a parameter that the model lacks. Make it the model's, or use `ddp`.")
    groups = stored["param_groups"]
    return [{names[number]: stored["state"].get(number, {}) for number in group["params"]} for group in groups]


def _by_number(stored: Mapping[str, Any], groups: Iterable[State]) -> tuple[dict[str, Any], list[str]]:
    """The inverse of `_by_name`, with the settings of the `stored` groups."""
    groups = list(groups)
    numbers = {name: number for number, name in enumerate(chain.from_iterable(groups))}
    state = {numbers[name]: moments for group in groups for name, moments in group.items() if moments}
    pairs = zip(stored["param_groups"], groups, strict=True)
    settings = [settings | {"params": [numbers[name] for name in group]} for settings, group in pairs]
    return {"state": state, "param_groups": settings}, list(numbers)


def _copy_flags(source: nn.Module, target: nn.Module) -> None:
    """Which parts are frozen, and which are in training mode. A fit may have changed both."""
    for first, second in zip(source.parameters(), target.parameters(), strict=True):
        second.requires_grad = first.requires_grad
    for first_module, second_module in zip(source.modules(), target.modules(), strict=True):
        second_module.training = first_module.training
