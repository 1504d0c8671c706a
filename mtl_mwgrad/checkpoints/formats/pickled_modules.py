"""Lets `pickle` import the modules that the pickles of formats 3 to 5 name, and that no longer exist.

Such a module gives today's class for a public name. For any other name it gives a class without behaviour, whose
objects only hold the attributes that the pickle has for them. `pickles.py` reads those.
"""

from collections.abc import Sequence
from functools import cache
from importlib.machinery import ModuleSpec
from types import ModuleType

_COLUMNS = ["category", "class_target", "column", "date", "duration", "id", "image", "map", "mask", "multilabel"]
_COLUMNS += ["number", "number_target", "pixels", "tags", "text", "value_map", "vector"]
_MODULES = {
    # Formats 3 and 4
    "data.columns",
    *(f"data.columns.{name}" for name in _COLUMNS),
    "data.schema",
    "data.split_record",
    "data.splits",
    "data.table_encoder",
    "models.decoder",
    "models.hub",
    "models.image_backbone",
    "models.joint_backbone",
    "models.pretrained",
    "models.text_backbone",
    "recipes",
    "recipes.estimators",
    # Formats 4 and 5
    "models.adapters",
    "tables.columns.photo",
    "tables.splits.record",
}


class StandIn:
    """An object of a class that no longer exists."""

    def __new__(cls, *fields: object) -> "StandIn":
        """The pickle of a NamedTuple passes its fields. No converter needs them."""
        return super().__new__(cls)

    def _adapt(self) -> None:
        """The hooks of adapters name this method. They are replaced before anything calls them."""


class OldModuleFinder:
    """Python asks it last, so it is never asked for a module that exists."""

    def __init__(self, package: ModuleType) -> None:
        self.package = package

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != self.package.__name__ or module not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name, self.package)

    def exec_module(self, module: ModuleType) -> None:
        """It has no code."""


class _OldModule(ModuleType):
    def __init__(self, name: str, package: ModuleType) -> None:
        super().__init__(name)
        self._package = package

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._package, name, None) or _stand_in_class(self.__name__, name)


@cache
def _stand_in_class(module: str, name: str) -> type:
    return type(name, (StandIn,), {"__module__": module})
