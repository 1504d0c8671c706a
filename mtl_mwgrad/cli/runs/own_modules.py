"""The user's own modules that settings name, and those that they import. None of them is run to find them."""

import ast
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

_IMPORT_PATH = re.compile(r"\w+([.:]\w+)+")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def own_modules(texts: Iterable[str]) -> dict[str, Path]:
    """The file of each module, by its name. Any of the `texts` may be an import path such as `my_models.trunk`."""
    waiting = [text.replace(":", ".") for text in texts if _IMPORT_PATH.fullmatch(text) and not os.path.exists(text)]
    files: dict[str, Path] = {}
    while waiting:
        for name, file in _modules_along(waiting.pop()):
            if name not in files:
                files[name] = file
                waiting += _imported_names(name, file)
    return files


def _modules_along(path: str) -> Iterator[tuple[str, Path]]:
    """The packages and the module that importing `path` runs, unless they are an installed library's."""
    name, *parts = path.split(".")
    spec = _top_level(name)
    while spec is not None:
        if spec.has_location and spec.origin:
            if not _LIBRARY_FOLDERS.isdisjoint(Path(spec.origin).parts):
                return
            yield name, Path(spec.origin)
        if not parts or spec.submodule_search_locations is None:
            return
        part = parts.pop(0)
        name = f"{name}.{part}"
        # Searching by the whole name would import the parent of a package that has no __init__.py.
        folders = [Path(folder) for folder in spec.submodule_search_locations]
        spec = _find(part, folders)


def _top_level(name: str) -> ModuleSpec | None:
    if name == "mtl_mwgrad" or name in sys.stdlib_module_names:
        return None
    spec = _find(name, [*sys.path, os.getcwd()])
    if spec is None or not spec.has_location:
        with suppress(ImportError, ValueError):
            installed = find_spec(name)  # An editable install may have a finder of its own.
            if installed is not None and installed.has_location:
                return installed
    return spec


def _find(name: str, folders: Iterable[str | Path]) -> ModuleSpec | None:
    searched = [str(folder) for folder in folders]
    spec = PathFinder.find_spec(name, searched)
    if spec is not None and not spec.has_location:  # Its own list of folders would follow sys.path.
        spec.submodule_search_locations = [os.path.join(folder, name) for folder in searched]
    return spec


def _imported_names(module: str, file: Path) -> Iterator[str]:
    """All that the file imports, also within functions. `from a import b` gives a.b, which need not be a module."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # It is compiled, or else its run will say what is wrong.
        return
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # A relative import may stand outside any package.
                origin = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{origin}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            name = node.args[0] if node.args else None
            if isinstance(name, ast.Constant):
                yield str(name.value)
