"""What a user's subclass of a model can rely on: a checkpoint knows its arguments, and its hooks need no `super()`."""

import inspect
from abc import ABCMeta
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any


class RemembersArguments(ABCMeta):
    """The metaclass of a model. It tells the finished model what its class was called with.

    Lightning's `save_hyperparameters` sees the arguments only after a subclass's constructor may have changed them.
    Loading would then change them a second time.
    """

    def __call__(cls, *positional: Any, **keywords: Any) -> Any:
        model = super().__call__(*positional, **keywords)
        model._remember_call(positional, keywords)
        return model

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of the constructor. `inspect` would answer with that of `__call__` above."""
        signature = inspect.signature(inspect.getattr_static(cls, "__init__"))
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def run_base_first(subclass: type, base: type, hooks: Iterable[str]) -> None:
    """Put `base`'s version of each of these hooks in front of the subclass's.

    The subclass may call `super()` as well, so it must do no harm to run one of them twice.
    """
    for name in hooks:
        own = getattr(subclass, name)
        if own is not getattr(base, name):
            setattr(subclass, name, _in_turn(getattr(base, name), own))


def _in_turn(first: Callable[..., object], second: Callable[..., object]) -> Callable[..., object]:
    @wraps(second)
    def both(*positional: object, **keywords: object) -> object:
        first(*positional, **keywords)
        return second(*positional, **keywords)

    return both
