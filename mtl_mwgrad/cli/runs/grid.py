"""A comparison's YAML file: data sets × methods × seeds."""

import json
import re
from collections.abc import Collection
from itertools import product
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad.checks import require_choice, suggestion
from mtl_mwgrad.cli.settings.config_files import Settings, find_config, flat, read_config
from mtl_mwgrad.hashing import text_digest

KEYS = ("datasets", "methods", "seeds", "settings", "split", "single_task")
#: The model's arguments that only matter with several tasks. A run alone leaves them out.
_BALANCING = ("weighting", "normalize_gradients", "update_weights_every", "gram_space", "priorities")


class Cell(NamedTuple):
    """One run."""

    dataset: str
    method: str
    seed: int
    #: The split whose figures are reported.
    split: str
    #: The data set's configs, followed by the grid's `settings`.
    common: list[Settings]
    of_method: list[Settings]

    @property
    def key(self) -> tuple[str, str, int]:
        return self.dataset, self.method, self.seed

    @property
    def configs(self) -> list[Settings]:
        """Later ones override earlier ones."""
        return self.common + self.of_method

    @property
    def name(self) -> str:
        return "-".join(re.sub(r"[^\w.+]+", "_", str(part)) for part in self.key)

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
        return text_digest(settings, 10)


def grid_cells(grid: Settings, path: Path) -> list[Cell]:
    """The joint runs, seed by seed, so that a grid stopped early is still a whole table.

    Args:
        grid: The content of the grid's file.
        path: That file. The configs that it names may stand beside it.
    """
    unknown = [str(key) for key in grid if key not in KEYS]
    if unknown:
        hint = suggestion(unknown[0], KEYS)
        raise ValueError(f"{path} has the unknown key {unknown[0]}.{hint} It takes {', '.join(KEYS)}.")
    seeds = grid.get("seeds", [0])
    if not (isinstance(seeds, list) and seeds and all(type(seed) is int and seed >= 0 for seed in seeds)):
        raise ValueError(f"{path}: seeds must be a list of whole numbers, such as [0, 1, 2].")
    split = grid.get("split", "test")
    require_choice(f"{path}: split", split, ("test", "val"))
    single_task = grid.get("single_task", False)
    if not isinstance(single_task, bool):
        raise ValueError(f"{path}: single_task must be true or false, not {single_task!r}.")
    if single_task:  # The tasks alone are something to compare with, so the grid needs no methods.
        grid = {"methods": {"default": []}} | grid
    datasets = _axis(path, "datasets", grid.get("datasets"))
    methods = _axis(path, "methods", grid.get("methods"))
    common = _stack(path, grid.get("settings") or [])
    cells = [
        Cell(dataset, method, seed, split, datasets[dataset] + common, methods[method])
        for seed, dataset, method in product(seeds, datasets, methods)
    ]
    if len({cell.name.casefold() for cell in cells}) < len(cells):
        raise ValueError(f"{path} names a seed, a data set or a method twice. Give each a different name.")
    return cells


def _without(configs: list[Settings], model_arguments: Collection[str]) -> list[Settings]:
    """The configs without these arguments of the model. A section or a config that is left empty is dropped."""
    remaining = []
    for config in configs:
        rest = {key: value for key, value in config.items() if key != "model"}
        model = flat(config.get("model") or {}, "model")
        model = {key: value for key, value in model.items() if key not in model_arguments}
        if model:
            rest["model"] = model
        if rest:
            remaining.append(rest)
    return remaining


def _axis(path: Path, key: str, entries: object) -> dict[str, list[Settings]]:
    """The configs of each of the grid's data sets or methods, by its label."""
    if isinstance(entries, list) and all(isinstance(entry, str) for entry in entries):
        named = {Path(entry).stem: entry for entry in entries}
        entries = named if len(named) == len(entries) else None
    if not isinstance(entries, dict) or not entries:
        raise ValueError(f"{path}: {key} must be a list of configs with different names, or map labels to configs.")
    return {str(label): _stack(path, entry) for label, entry in entries.items()}


def _stack(path: Path, entry: object) -> list[Settings]:
    """`entry` is a config's name, settings written in place, or a list of those."""
    parts = entry if isinstance(entry, list) else [entry]
    return [part if isinstance(part, dict) else read_config(find_config(str(part), path.parent)) for part in parts]
