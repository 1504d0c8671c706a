"""A comparison's YAML file: data sets × methods × seeds."""

import hashlib
import json
import re
from collections.abc import Collection
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from mtl_mwgrad.checks import require_choice, suggestion
from mtl_mwgrad.cli.settings.config_files import find_config, read_config

KEYS = ("datasets", "methods", "seeds", "settings", "split", "single_task")
#: The model's arguments that only matter with several tasks. A run alone leaves them out.
_BALANCING = ("weighting", "normalize_gradients", "update_weights_every", "gram_space", "priorities")


class Cell(NamedTuple):
    """One run."""

    dataset: str
    method: str
    seed: int
    split: str  # whose figures are reported
    common: list[dict[str, Any]]  # the data set's configs, then the grid's settings
    of_method: list[dict[str, Any]]

    @property
    def configs(self) -> list[dict[str, Any]]:
        """Later ones override earlier ones."""
        return self.common + self.of_method

    @property
    def name(self) -> str:
        return "-".join(re.sub(r"[^\w.+]+", "_", str(part)) for part in self[:3])

    def alone(self, task: str, tasks: Collection[str]) -> "Cell":
        """The run in which only `task` trains the trunks and picks the checkpoint.

        The other tasks stay in the data, with a priority of 0. So the split, the inputs, the recipe and the batches
        are those of the joint run. A method's estimator is left out, so that all seven methods have one baseline.
        """
        configs = _without(self.common, _BALANCING) + _without(self.of_method, (*_BALANCING, "estimator"))
        priorities = {name: float(name == task) for name in tasks}
        only = {"weighting": "mtl_mwgrad.Uniform", "normalize_gradients": False, "priorities": priorities}
        cell = self._replace(common=configs, of_method=[{"model": only}])
        # Methods that share the run must give it the same label.
        return cell._replace(method=f"{task[:40]} alone {cell.digest}")

    @property
    def digest(self) -> str:
        """Tells a finished run from one that was made with other settings."""
        settings = json.dumps([self.seed, self.split, self.configs], sort_keys=True, default=str)
        return hashlib.sha256(settings.encode()).hexdigest()[:10]


def read_grid(path: Path) -> list[Cell]:
    return grid_cells(read_config(path), path)


def grid_cells(grid: dict[str, Any], path: Path) -> list[Cell]:
    """The joint runs, seed by seed, so that a grid stopped early is still a whole table.

    Args:
        path: The grid's file. The configs that it names may stand beside it.
    """
    for key in grid.keys() - KEYS:
        raise ValueError(f"{path} has the unknown key {key}.{suggestion(str(key), KEYS)} It takes {', '.join(KEYS)}.")
    seeds, split = grid.get("seeds", [0]), grid.get("split", "test")
    if not (isinstance(seeds, list) and seeds and all(type(seed) is int and seed >= 0 for seed in seeds)):
        raise ValueError(f"{path}: seeds must be a list of whole numbers, such as [0, 1, 2].")
    require_choice(f"{path}: split", split, ("test", "val"))
    if not isinstance(single_task := grid.get("single_task", False), bool):
        raise ValueError(f"{path}: single_task must be true or false, not {single_task!r}.")
    if single_task:  # one method is enough to compare with
        grid = {"methods": {"default": []}} | grid
    datasets, methods = (_axis(path, key, grid.get(key)) for key in ("datasets", "methods"))
    common = _stack(path, grid.get("settings") or [])
    cells = [
        Cell(dataset, method, seed, split, datasets[dataset] + common, methods[method])
        for seed, dataset, method in product(seeds, datasets, methods)
    ]
    if len({cell.name.casefold() for cell in cells}) < len(cells):
        raise ValueError(f"{path} names a seed, a data set or a method twice. Give each a different name.")
    return cells


def _without(configs: list[dict[str, Any]], model_arguments: Collection[str]) -> list[dict[str, Any]]:
    def rest(config: dict[str, Any]) -> dict[str, Any]:
        flat = (given := config.get("model") or {}) | (given.get("init_args") or {})
        model = {key: value for key, value in flat.items() if key not in (*model_arguments, "init_args")}
        return {key: value for key, value in config.items() if key != "model"} | ({"model": model} if model else {})

    return list(filter(None, map(rest, configs)))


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
