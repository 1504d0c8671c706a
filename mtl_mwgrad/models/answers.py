"""A model answers only for the tasks whose heads have learnt."""

from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import torch
from torch import nn

from mtl_mwgrad.checks import quoted


class UntrainedHead(ValueError, KeyError):
    """An answer was asked of a head that still has its random weights."""

    __str__ = ValueError.__str__  # a KeyError would put its message in quotes


class Answers(dict[str, Any]):
    """A dict by task name, which says why it lacks the `untrained` tasks."""

    def __init__(self, answers: Mapping[str, Any] | None = None, untrained: Collection[str] = ()) -> None:
        super().__init__(answers or {})
        self.untrained = untrained

    def __missing__(self, name: str) -> NoReturn:
        if name in self.untrained:
            raise untrained_error([name])
        raise KeyError(name)


def untrained_error(names: Collection[str]) -> UntrainedHead:
    return UntrainedHead(
        f"The head of the task {quoted(names)} has never had a label or a loss, so its answers would be random. Fit "
        "the model on labels for it, or ask only for the other tasks."
    )


def starts_untrained(heads: list[nn.Module]) -> bool:
    """Whether the particles' `heads` were drawn at random. Frozen ones, and copies of one, may be pretrained."""
    firsts = [next(head.parameters(), None) for head in heads[:2]]
    if firsts[0] is None or not firsts[0].requires_grad:
        return False
    is_constant = bool((firsts[0] == firsts[0].flatten()[0]).all())  # as a normalisation layer starts
    return len(firsts) < 2 or firsts[1] is None or is_constant or not torch.equal(firsts[0], firsts[1])
