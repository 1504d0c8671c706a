"""The working folder joins the import path only when a setting names a module in it.

Libraries probe for dozens of optional modules, so with the folder on the path a `dill.py` in it would run unasked.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import PathFinder
from typing import Any

from mtl_mwgrad import environment

#: The functions that import what a setting names, by their library: ours, and the parser's.
_IMPORTERS = {("pkgutil", "resolve_name"), ("jsonargparse", "import_object")}


class _NamedModules:
    """The last of the finders, so it is asked only for what is not installed."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> Any:
        caller: Any = sys._getframe(1)
        while (library := caller.f_globals.get("__name__", "").partition(".")[0]) == "importlib":
            caller = caller.f_back
        if path is not None or (library, caller.f_code.co_name) not in _IMPORTERS:
            return None
        if PathFinder.find_spec(name, [os.getcwd()]) is None:
            return None
        sys.path.append(os.getcwd())  # the module may import its neighbours, at any time
        return PathFinder.find_spec(name)


@contextmanager
def on_request() -> Iterator[None]:
    """For a command, and for the processes that it starts. Python would begin their path with the working folder."""
    # The variable also drops a script's own folder, which stands first on this process's path.
    first = "" if os.environ.get("PYTHONSAFEPATH") else sys.path[0]
    path = os.pathsep.join(filter(None, [first, os.environ.get("PYTHONPATH")]))
    sys.meta_path.append(_NamedModules)
    try:
        with environment.variables(PYTHONSAFEPATH="1", PYTHONPATH=path or None):
            yield
    finally:
        sys.meta_path.remove(_NamedModules)
