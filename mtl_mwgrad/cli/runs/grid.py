"""A comparison's YAML file: data sets × methods × seeds."""

import hashlib
import json
import re
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from mtl_mwgrad.checks import require_choice, suggestion
from mtl_mwgrad.cli.settings.config_files import find_config, read_config

KEYS = ("datasets", "methods", "seeds", "settings", "split")


class Cell(NamedTuple):
    """One run."""

    dataset: str
    method: str
    seed: int
    split: str  # whose figures are reported
    configs: list[dict[str, Any]]  # later ones override earlier ones

    @property
    def name(self) -> str:
        return "-".join(re.sub(r"[^\w.+]+", "_", str(part)) for part in self[:3])

    @property
    def digest(self) -> str:
        """Tells a finished run from one that was made with other settings."""
        return hashlib.sha256(json.dumps(self[2:], sort_keys=True, default=str).encode()).hexdigest()[:10]


def read_grid(path: Path) -> list[Cell]:
    """The runs, seed by seed, so that a grid stopped early is still a whole table."""
    grid = read_config(path)
    for key in grid.keys() - KEYS:
        raise ValueError(f"{path} has the unknown key {key}.{suggestion(str(key), KEYS)} It takes {', '.join(KEYS)}.")
    seeds, split = grid.get("seeds", [0]), grid.get("split", "test")
    if not (isinstance(seeds, list) and seeds and all(type(seed) is int and seed >= 0 for seed in seeds)):
        raise ValueError(f"{path}: seeds must be a list of whole numbers, such as [0, 1, 2].")
    require_choice(f"{path}: split", split, ("test", "val"))
    datasets, methods = (_axis(path, key, grid.get(key)) for key in ("datasets", "methods"))
    common = _stack(path, grid.get("settings") or [])
    cells = [
        Cell(dataset, method, seed, split, datasets[dataset] + common + methods[method])
        for seed, dataset, method in product(seeds, datasets, methods)
    ]
    if len({cell.name.casefold() for cell in cells}) < len(cells):
        raise ValueError(f"{path} names a seed, a data set or a method twice. Give each a name of its own.")
    return cells


def _axis(path: Path, key: str, entries: Any) -> dict[str, list[dict[str, Any]]]:
    if isinstance(entries, list) and all(isinstance(entry, str) for entry in entries):
        named = {Path(entry).stem: entry for entry in entries}
        entries = named if len(named) == len(entries) else None
    if not isinstance(entries, dict) or not entries:
        raise ValueError(f"{path}: {key} must be a list of configs with different names, or map labels to configs.")
    return {str(label): _stack(path, entry) for label, entry in entries.items()}


def _stack(path: Path, entry: Any) -> list[dict[str, Any]]:
    """`entry` is a config's name, settings written in place, or a list of those."""
    parts = entry if isinstance(entry, list) else [entry]
    return [part if isinstance(part, dict) else read_config(find_config(str(part), path.parent)) for part in parts]
