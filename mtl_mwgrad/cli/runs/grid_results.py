"""The finished runs of a comparison, in one file with a line for each."""

import json
import threading
from pathlib import Path
from typing import Any

from mtl_mwgrad.cli.runs.grid import Cell
from mtl_mwgrad.files import as_json, write_text

Result = dict[str, Any]


class Results:
    """Reads `runs.json` in `folder`, and the `results/*.json` in which earlier releases kept one run each."""

    def __init__(self, folder: Path) -> None:
        self.path, self._lock = folder / "runs.json", threading.Lock()
        self._runs: dict[tuple[str, str, int], Result] = {}
        for path in [*sorted(folder.glob("results/*.json")), *filter(Path.is_file, [self.path])]:
            try:
                stored = json.loads(path.read_bytes())
                for run in stored if path == self.path else [stored]:
                    self._runs[run["dataset"], run["method"], run["seed"]] = run | {"digest": run["digest"]}
            except (ValueError, KeyError, TypeError):
                raise ValueError(f"{path} is damaged. Restore it, or remove it to repeat its runs.") from None

    def of(self, cell: Cell) -> Result | None:
        """The cell's run, if it was made with today's settings."""
        run = self._runs.get(cell[:3])
        return run if run and run["digest"] == cell.digest else None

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
            lines = (as_json(run, indent=None).strip() for _, run in sorted(self._runs.items()))
            write_text(self.path, "[\n" + ",\n".join(lines) + "\n]\n")
