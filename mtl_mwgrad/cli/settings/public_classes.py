"""The package's own classes, which a setting may name without their module."""

import inspect
from functools import cache

import mtl_mwgrad


@cache
def public_classes() -> dict[str, type]:
    """By name. This imports them, which also lets the parser find them by these names."""
    # No setting takes a TableRecipe, and importing it would load all recipes.
    exports = {name: getattr(mtl_mwgrad, name) for name in mtl_mwgrad.__all__ if name != "TableRecipe"}
    return {name: export for name, export in exports.items() if inspect.isclass(export)}


def constructor_defaults(cls: type) -> dict[str, object]:
    """Per argument of the class, or of a base to which it may pass keywords on, its default or `Parameter.empty`."""
    defaults: dict[str, object] = {}
    for base in reversed(cls.__mro__):
        if "__init__" in vars(base):
            parameters = inspect.signature(vars(base)["__init__"]).parameters
            defaults |= {name: parameter.default for name, parameter in parameters.items()}
    return defaults
