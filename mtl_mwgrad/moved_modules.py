"""Keeps the paths of moved modules importable, for programs and pickles that were made with an earlier release."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: From an old path to today's. A package's modules move with it, unless they are listed themselves.
MOVED = {
    **{
        f"data.{name}": f"tables.{name}"
        for name in (
            *("choices", "columns", "embedding_cache", "fitting", "inheritance", "leaks", "preparation"),
            *("reading", "roles", "schema", "streaming", "word_counts"),
        )
    },
    **{f"models.{name}": f"pretrained.{name}" for name in ("hub", "decoder", "image_backbone", "joint_backbone")},
    "models.text_backbone": "pretrained.text_backbone",
    "models.pretrained": "models.calling",
    "data.columns.image": "tables.columns.photo",
    "data.columns.pixels": "tables.columns.photo",
    "data.reading.suffixes": "files",
    "data.pixels": "data.image_files",
    "data.table": "tables.datamodule",
    "data.table_encoder": "tables.encoder",
    "data.splits": "tables.splits.rules",
    "data.splitting": "tables.splits.splitter",
    "data.split_record": "tables.splits.record",
    "data.row_keys": "tables.splits.row_keys",
    "data.map_augmentation": "tables.maps.augmentation",
    "data.map_files": "tables.maps.files",
    "data.map_inputs": "tables.maps.inputs",
    "reports.map_images": "tables.maps.writer",
    "recipes": "tables.recipes",
    "recipes.inherited_picks": "tables.recipes.shared_picks",
    "recipes.maps": "tables.recipes.finetune",
    "recipes.plan": "tables.recipes.presets",
    "recipes.planning": "tables.recipes.table_recipe",
    "cli.runs.recipe_plan": "tables.recipes.proposal",
    "recipes.estimators": "tables.estimators",
}
_PACKAGES = ("data.columns", "data.reading", "recipes")
_PREFIX = f"{__package__}."


class MovedModules:
    """A finder and loader. An old path gives the very same module as the new one, so there is one of each class."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        if (old := name.removeprefix(_PREFIX)) in _PACKAGES:
            return ModuleSpec(name, None, is_package=True)
        package, _, module = old.rpartition(".")
        new = MOVED.get(old) or (f"{MOVED[package]}.{module}" if package in _PACKAGES else None)
        return ModuleSpec(name, self, origin=_PREFIX + new) if new else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = import_module(str(module.__spec__.origin))
