"""The working folder joins a command's import path only when a setting names a module in it.

Libraries probe for dozens of optional modules, so with the folder on the path a `dill.py` in it would run unasked.
"""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from mtl_mwgrad import environment

#: A word such as `my_models.make_trunk`, but not a flag such as `--model.trunk`, nor the end of a file's path.
_IMPORT_PATH = re.compile(r"(?<![\w./\\-])[^\W\d]\w*(?:[.:]\w+)+")


def add_if_named(settings: object) -> None:
    """Add the folder to the import path if the `settings`, a config or a list of flags, name a module in it.

    The folder stays on the path, because that module may import its neighbours at any time.
    """
    paths = (path for text in _texts(settings) for path in _IMPORT_PATH.findall(text))
    if any(map(_names_a_module_here, paths)):
        sys.path.append(os.getcwd())


def _texts(settings: object) -> Iterator[str]:
    if isinstance(settings, Mapping):
        yield from _texts(list(settings.values()))
    elif isinstance(settings, list):
        for item in settings:
            yield from _texts(item)
    elif isinstance(settings, str):
        yield settings
        file = settings.rpartition("=")[2]
        if file.endswith((".yaml", ".yml", ".json")) and os.path.isfile(file):  # A section may have its own file.
            yield Path(file).read_text("utf-8", errors="replace")


def _names_a_module_here(import_path: str) -> bool:
    """Whether importing it takes a file in the working folder. An installed module of that name comes first."""
    if os.path.exists(import_path):  # It is a file such as `shop.csv`, which may lie beside a `shop.py`.
        return False
    *modules, _ = re.split("[.:]", import_path)
    places = [os.path.join(*modules[: depth + 1]) for depth in range(len(modules))]
    is_here = any(os.path.isfile(f"{place}.py") or os.path.isfile(f"{place}/__init__.py") for place in places)
    return is_here and modules[0] not in sys.modules and find_spec(modules[0]) is None


@contextmanager
def hidden_from_children() -> Iterator[None]:
    """Within it, a Python that this process starts does not begin its import path with the working folder."""
    folders = [os.environ.get("PYTHONPATH")]
    if not os.environ.get("PYTHONSAFEPATH"):
        folders.insert(0, sys.path[0])  # The variable would also drop the script's own folder.
    with environment.variables(PYTHONSAFEPATH="1", PYTHONPATH=os.pathsep.join(filter(None, folders)) or None):
        yield
