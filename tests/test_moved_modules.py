"""The paths of an earlier release still import."""

import pkgutil
from importlib import import_module

import pytest

from mtl_mwgrad.moved_modules import MOVED


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_gives_the_same_module(old, new):
    today = import_module(f"mtl_mwgrad.{new}")
    names = [f".{found.name}" for found in pkgutil.iter_modules(today.__path__)] if hasattr(today, "__path__") else [""]
    for name in names:
        assert import_module(f"mtl_mwgrad.{old}{name}") is import_module(f"mtl_mwgrad.{new}{name}")


def test_the_documented_imports_work():
    from mtl_mwgrad.data.columns.column import InputColumn
    from mtl_mwgrad.data.columns.keys import word_keys
    from mtl_mwgrad.recipes import estimators

    assert [InputColumn.__module__, word_keys.__module__, estimators.__name__] == [
        f"mtl_mwgrad.tables.{name}" for name in ("columns.column", "columns.keys", "estimators")
    ]
