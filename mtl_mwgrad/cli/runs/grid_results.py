"""The finished runs of a comparison, in one file with a line for each."""

import json
import logging
import threading
from itertools import count
from pathlib import Path
from typing import Any

from mtl_mwgrad.cli.runs.grid import Cell
from mtl_mwgrad.cli.runs.grid_inputs import Digests, changed
from mtl_mwgrad.files import as_json, write_text

log = logging.getLogger(__name__)

Result = dict[str, Any]


def set_aside(path: Path, cause: str) -> None:
    """Move a file or a folder out of the way, so that it is made again."""
    free = next(aside for n in count(1) if not (aside := path.with_name(f"{path.name}.unusable{n}")).exists())
    log.warning("%s %s is set aside as %s, and made again.", cause, path, path.rename(free).name)


class Results:
    """Reads `runs.json` in `folder`, and the `results/*.json` in which earlier releases kept one run each."""

    def __init__(self, folder: Path) -> None:
        self.path, self._lock = folder / "runs.json", threading.Lock()
        self._runs: dict[tuple[str, str, int], Result] = {}
        self._stale: set[tuple[str, str, int]] = set()
        for path in [*sorted(folder.glob("results/*.json")), *filter(Path.is_file, [self.path])]:
            try:
                stored = json.loads(path.read_bytes())
                self._runs |= {
                    (run["dataset"], run["method"], run["seed"]): run
                    | {"digest": run["digest"], "tasks": dict(run["tasks"])}
                    for run in (stored if path == self.path else [stored])
                }
            except (ValueError, KeyError, TypeError):
                set_aside(path, "The record of finished runs is damaged, so")

    def of(self, cell: Cell) -> Result | None:
        """The cell's run, if it was made with today's settings, and `check` has found no input changed."""
        run = self._runs.get(cell[:3])
        return run if run and run["digest"] == cell.digest and cell[:3] not in self._stale else None

    def check(self, cell: Cell, inputs: Digests) -> None:
        """Compare the cell's run with today's `inputs`. It adopts those that it has no digest of."""
        if run := self.of(cell):
            known = run.get("inputs", {})
            if keys := changed(known, inputs):
                log.warning("%s is out of date: the content of %s has changed.", cell.name, ", ".join(keys))
                self._stale.add(cell[:3])
            elif inputs.keys() - known:
                self.add(cell, run | {"inputs": known | inputs})

    def cells_alone(self, cell: Cell) -> dict[str, Cell]:
        """Per task, the run that trains it alone. The joint run names the tasks, so there are none before it ends."""
        tasks = (self.of(cell) or {}).get("tasks", {})
        return {task: cell.alone(task, tasks) for task in tasks}

    def with_tasks_alone(self, cell: Cell) -> Result | None:
        """The cell's run. Once each task has also been trained alone, their figures are under the key `alone`."""
        joint = self.of(cell)
        runs = {task: run for task, alone in self.cells_alone(cell).items() if (run := self.of(alone))}
        if joint is None or len(runs) < len(joint["tasks"]):
            return joint
        return joint | {"alone": {task: run["tasks"][task] for task, run in runs.items()}}

    def add(self, cell: Cell, result: Result) -> None:
        with self._lock:
            self._runs[cell[:3]] = result
            self._stale.discard(cell[:3])
            lines = (as_json(run, indent=None).strip() for _, run in sorted(self._runs.items()))
            write_text(self.path, "[\n" + ",\n".join(lines) + "\n]\n")
