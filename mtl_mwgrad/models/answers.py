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
    """A dict by task name. Asked for one of the `untrained` tasks, it says why that task is missing."""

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
    """Whether the particles' fresh `heads` were drawn at random, judged by their first parameter.

    A frozen head may be pretrained, and so may heads that are all copies of one.
    """
    first = next(heads[0].parameters(), None)
    if first is None or not first.requires_grad:
        return False
    twin = next(heads[1].parameters(), None) if len(heads) > 1 else None
    if twin is None:
        return True
    is_constant = bool((first == first.flatten()[0]).all())  # every fresh normalisation layer starts so
    return is_constant or not torch.equal(first, twin)
