"""Lightning's hooks are empty, so a subclass's override seldom calls `super()`. Ours must run all the same."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

#: Per hook, the step that it serves. A subclass that replaces that step too has a loop of its own.
_HOOKS = {
    **dict.fromkeys(("setup", "teardown", "on_save_checkpoint", "on_load_checkpoint", "on_train_epoch_end")),
    "on_before_optimizer_step": None,
    **{f"on_{loop}_epoch_{edge}": f"{loop}_step" for loop in ("validation", "test") for edge in ("start", "end")},
}


def keep_hooks_of(base: type, cls: type) -> None:
    """Put `base`'s hook in front of each override in `cls` that does not call it."""

    def replaces(name: str) -> bool:
        method = getattr(cls, name)
        code = getattr(inspect.unwrap(method), "__code__", None)
        is_own = method is not getattr(base, name) and not hasattr(method, "runs_base")
        return is_own and code is not None and {name, "super"}.isdisjoint(code.co_names)

    for name, step in _HOOKS.items():
        if replaces(name) and not (step and replaces(step)):
            setattr(cls, name, _in_turn(getattr(base, name), getattr(cls, name)))


def _in_turn(first: Callable[..., None], second: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(second)
    def both(*arguments: Any, **keywords: Any) -> Any:
        first(*arguments, **keywords)
        return second(*arguments, **keywords)

    vars(both)["runs_base"] = True
    return both
