"""The finished runs of a comparison, in one file with a line for each."""

import json
import logging
import threading
from pathlib import Path
from typing import Any

from mtl_mwgrad.cli.runs.grid import Cell
from mtl_mwgrad.cli.runs.grid_inputs import Digests, changed
from mtl_mwgrad.files import as_json, write_text

log = logging.getLogger(__name__)

#: A run's figures, with its labels and the digests of its settings and inputs.
Result = dict[str, Any]


def set_aside(path: Path, cause: str) -> None:
    """Move a file or a folder out of the way, so that it is made again."""
    number = 1
    while path.with_name(f"{path.name}.unusable{number}").exists():
        number += 1
    aside = path.rename(path.with_name(f"{path.name}.unusable{number}"))
    log.warning("%s %s is set aside as %s, and made again.", cause, path, aside.name)


class Results:
    """Reads `runs.json` in `folder`, and the `results/*.json` in which earlier releases kept one run each."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "runs.json"
        self._lock = threading.Lock()
        self._runs: dict[tuple[str, str, int], Result] = {}
        self._stale: set[tuple[str, str, int]] = set()
        for path in sorted(folder.glob("results/*.json")):
            self._read(path)
        if self.path.is_file():
            self._read(self.path)

    def _read(self, path: Path) -> None:
        runs = {}
        try:
            stored = json.loads(path.read_bytes())
            in_file = stored if path == self.path else [stored]
            for run in in_file:
                if "digest" not in run or not isinstance(run["tasks"], dict):
                    raise ValueError("The run is incomplete.")
                runs[run["dataset"], run["method"], run["seed"]] = run
        except (ValueError, KeyError, TypeError):
            set_aside(path, "The record of finished runs is damaged, so")
        else:
            self._runs |= runs

    def of(self, cell: Cell) -> Result | None:
        """The cell's run, if it was made with today's settings, and `check` has found no input changed."""
        run = self._runs.get(cell.key)
        if run is None or run["digest"] != cell.digest or cell.key in self._stale:
            return None
        return run

    def check(self, cell: Cell, inputs: Digests) -> None:
        """Compare the cell's run with today's `inputs`. The run adopts those of which it has no digest."""
        run = self.of(cell)
        if run is None:
            return
        known = run.get("inputs", {})
        keys = changed(known, inputs)
        if keys:
            log.warning("%s is out of date: the content of %s has changed.", cell.name, ", ".join(keys))
            self._stale.add(cell.key)
        elif inputs.keys() - known:
            self.add(cell, run | {"inputs": known | inputs})

    def cells_alone(self, cell: Cell) -> dict[str, Cell]:
        """Per task, the run that trains it alone. The joint run names the tasks, so there are none before it ends."""
        joint = self.of(cell)
        tasks = [] if joint is None else list(joint["tasks"])
        return {task: cell.alone(task, tasks) for task in tasks}

    def with_tasks_alone(self, cell: Cell) -> Result | None:
        """The cell's run. Once each task has also been trained alone, their figures are under the key `alone`."""
        joint = self.of(cell)
        figures = {}
        for task, alone in self.cells_alone(cell).items():
            run = self.of(alone)
            if run is None:
                return joint
            figures[task] = run["tasks"][task]
        return None if joint is None else joint | {"alone": figures}

    def add(self, cell: Cell, result: Result) -> None:
        with self._lock:
            self._runs[cell.key] = result
            self._stale.discard(cell.key)
            lines = (as_json(run, indent=None).strip() for _, run in sorted(self._runs.items()))
            write_text(self.path, "[\n" + ",\n".join(lines) + "\n]\n")
