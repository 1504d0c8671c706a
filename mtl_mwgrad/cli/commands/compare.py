"""Train a grid of data sets, methods and seeds, and tabulate it. Run it again to go on where it stopped."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import torch

from mtl_mwgrad.checks import require_count, require_extra
from mtl_mwgrad.cli.runs.grid import Cell, read_grid
from mtl_mwgrad.cli.runs.grid_results import Result, Results
from mtl_mwgrad.cli.runs.run_folders import as_yaml
from mtl_mwgrad.cli.settings.config_files import find_config
from mtl_mwgrad.cli.settings.flags import Parser
from mtl_mwgrad.files import require_writable, write_text
from mtl_mwgrad.reports import comparison


def run(arguments: list[str]) -> None:
    parser = Parser("compare", __doc__)
    parser.add_argument("--config", required=True, metavar="FILE", help="the grid")
    parser.add_argument("--output", type=Path, metavar="DIR", help="for the small results; default: runs/GRID")
    parser.add_argument("--runs", type=Path, metavar="DIR", help="for checkpoints and logs; default: runs/GRID/runs")
    parser.add_argument("--data.root", dest="root", metavar="DIR", help="passed on to every run")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="runs at a time; they share the cores")
    parser.add_argument("--report_only", action="store_true", help="tabulate the finished runs, and train none")
    options = parser.parse_args(arguments)
    require_count(jobs=options.jobs)
    grid = find_config(options.config)
    cells = read_grid(grid)
    output = options.output or Path("runs") / grid.stem
    runs = options.runs or Path("runs") / grid.stem / "runs"
    require_extra("plots", "matplotlib")
    require_writable(output / "table.md")

    def complete(cell: Cell) -> None:
        # One write, so that the lines of two jobs cannot run together.
        sys.stdout.write(f"[{cells.index(cell) + 1}/{len(cells)}] {cell.dataset}, {cell.method}, seed {cell.seed}\n")
        sys.stdout.flush()
        result = _train(cell, runs / f"{cell.name}-{cell.digest}", options.root, options.jobs)
        results.add(cell, result)

    results = Results(output)
    waiting = [] if options.report_only else [cell for cell in cells if not results.of(cell)]
    failed = _complete_all(waiting, complete, options.jobs)
    _report([done for cell in cells if (done := results.of(cell))], len(cells), output)
    if failed:
        raise ValueError(f"{len(failed)} of {len(cells)} runs failed: {', '.join(failed)}. Run again to retry them.")


def _complete_all(cells: list[Cell], complete: Callable[[Cell], None], jobs: int) -> list[str]:
    """The names of the runs that failed."""
    failed, pool = [], ThreadPoolExecutor(jobs)
    try:
        names = {pool.submit(complete, cell): cell.name for cell in cells}
        for future in as_completed(names):
            try:
                future.result()
            except ChildProcessError as error:
                sys.stderr.write(f"  {names[future]} failed: {error}\n")
                failed.append(names[future])
    except KeyboardInterrupt:
        sys.stderr.write("\nStopping. Repeat the command to go on.\n")
        raise
    finally:
        pool.shutdown(cancel_futures=True)  # it waits while the running ones write their checkpoints
    return failed


def _train(cell: Cell, root: Path, data_root: str | None, jobs: int) -> Result:
    """In a process of its own, so that no failure takes the grid down."""
    command = [sys.executable, "-m", "mtl_mwgrad", "train", "--seed_everything", str(cell.seed)]
    command += ["--trainer.default_root_dir", str(root)]
    for index, config in enumerate(cell.configs):
        write_text(root / f"{index}.yaml", as_yaml(config))
        command += ["--config", str(root / f"{index}.yaml")]
    command += ["--data.root", data_root] if data_root else []
    command += ["--trainer.limit_test_batches", "0"] if cell.split == "val" else []
    command += ["--ckpt_path", "last"] if any(root.glob("*/version_*/checkpoints/last.ckpt")) else []
    log = root / "log.txt"
    threads = {"OMP_NUM_THREADS": str(max(torch.get_num_threads() // jobs, 1))} if jobs > 1 else {}
    with log.open("ab") as file:
        process = subprocess.run(command, stdout=file, stderr=subprocess.STDOUT, env=os.environ | threads)
    if process.returncode:
        last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(f"{last_line} (exit code {process.returncode}; see {log})")
    name = "validation.json" if cell.split == "val" else "metrics.json"
    if not (written := list(root.glob(f"*/version_*/{name}"))):
        raise ChildProcessError(f"it has no {cell.split} figures: give its data a {cell.split} split")
    folder = max(written, key=lambda path: path.stat().st_mtime).parent
    result = {"dataset": cell.dataset, "method": cell.method, "seed": cell.seed, "digest": cell.digest}
    for path in filter(Path.exists, [folder / name, folder / "training.json"]):
        result |= json.loads(path.read_bytes())
    return result


def _report(results: list[Result], planned: int, output: Path) -> None:
    from mtl_mwgrad.reports.comparison_plot import draw_comparison

    if not results:
        print("No run has finished.")
        return
    rows = comparison.summarise(results)
    text = comparison.to_markdown(rows, f"{len(results)} of {planned} runs, on the {results[0]['split']} split")
    write_text(output / "table.md", text)
    write_text(output / "table.csv", comparison.to_csv(rows))
    draw_comparison(rows, output / "plot.png")
    print(f"\n{text}\nWrote table.md, table.csv and plot.png to {output}")
