"""Train a grid of data sets, methods and seeds, and tabulate it. Run it again to go on where it stopped."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import torch

from mtl_mwgrad import downloads
from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checks import require_count, require_extra
from mtl_mwgrad.cli.runs.grid import Cell, grid_cells
from mtl_mwgrad.cli.runs.grid_inputs import FOLDER, Digests, changed, folder_suffix, input_digests
from mtl_mwgrad.cli.runs.grid_results import Result, Results, set_aside
from mtl_mwgrad.cli.runs.run_folders import as_yaml
from mtl_mwgrad.cli.settings.config_files import find_config, read_config
from mtl_mwgrad.cli.settings.flags import Parser, flag_value, take_flags
from mtl_mwgrad.files import require_writable, write_text
from mtl_mwgrad.reports import comparison
from mtl_mwgrad.tables.reading.named_files import named_files

DEFAULT_SEEDS = [0, 1, 2]


def run(arguments: list[str]) -> None:
    parser = Parser("compare", __doc__)
    parser.epilog = (
        "--data.KEY VALUE and --trainer.KEY VALUE are passed on to every run. With --single_task, a table needs no "
        "config: give --data.path and --data.targets."
    )
    parser.add_argument("--config", metavar="FILE", help="the grid; with --single_task, also a config for `train`")
    parser.add_argument("--single_task", action="store_true", help="also train each task alone: does sharing help?")
    parser.add_argument("--seeds", type=int, nargs="+", metavar="N", help="default: the grid's, or 0 1 2 without one")
    parser.add_argument("--output", type=Path, metavar="DIR", help="for the small results; default: runs/GRID")
    parser.add_argument("--runs", type=Path, metavar="DIR", help="for checkpoints and logs; default: runs/GRID/runs")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="runs at a time; each gets its own GPU")
    parser.add_argument("--report_only", action="store_true", help="tabulate the finished runs, and train none")
    flags, arguments = take_flags(arguments, "--data", "--trainer")
    options = parser.parse_args(arguments)
    require_count(jobs=options.jobs)
    # Where the data lies is no setting of a run: finished runs still count after it has moved.
    data_root = dict(flags).get("--data.root")
    path, grid = _grid(options, _as_config([(flag, text) for flag, text in flags if flag != "--data.root"]))
    cells = grid_cells(grid, path)
    output = options.output or Path("runs") / path.stem
    runs = options.runs or Path("runs") / path.stem / "runs"
    require_extra("plots", "matplotlib")
    require_writable(output / "table.md")
    results, free_jobs = Results(output), SimpleQueue[int]()
    for job in range(options.jobs):
        free_jobs.put(job)

    def inputs_of(cell: Cell) -> Digests:
        return input_digests(cell, [output, runs], named_files)

    def train_missing(planned: list[Cell]) -> list[str]:
        def complete(cell: Cell) -> None:
            # One write, so that the lines of two jobs cannot run together.
            place = f"{planned.index(cell) + 1}/{len(planned)}"
            sys.stdout.write(f"[{place}] {cell.dataset}, {cell.method}, seed {cell.seed}\n")
            sys.stdout.flush()
            root = runs / f"{cell.name}-{cell.digest}{folder_suffix(inputs[cell.name])}"
            _require_unchanged(inputs[cell.name], inputs_of(cell))
            job = free_jobs.get()
            try:
                result = _train(cell, root, data_root, _share(cell, job, options.jobs))
            finally:
                free_jobs.put(job)
            _require_unchanged(inputs[cell.name], now := inputs_of(cell), root)
            made_from = inputs[cell.name] | now
            results.add(cell, result | ({"inputs": made_from} if made_from else {}))

        for cell in planned:
            results.check(cell, inputs[cell.name])
        waiting = [] if options.report_only else [cell for cell in planned if not results.of(cell)]
        return _complete_all(waiting, complete, options.jobs)

    inputs = {cell.name: inputs_of(cell) for cell in cells}
    failed, alone, result_of = train_missing(cells), [], results.of
    if grid.get("single_task"):
        alone = list({one.name: one for cell in cells for one in results.cells_alone(cell).values()}.values())
        inputs |= {one.name: inputs[cell.name] for cell in cells for one in results.cells_alone(cell).values()}
        failed, result_of = failed + train_missing(alone), results.with_tasks_alone
    planned, finished = len(cells + alone), sum(bool(results.of(cell)) for cell in cells + alone)
    _report([done for cell in cells if (done := result_of(cell))], f"{finished} of {planned} runs", output)
    if failed:
        raise ValueError(f"{len(failed)} of {planned} runs failed: {', '.join(failed)}. Run again to retry them.")


def _grid(options: Any, from_flags: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
    """The file that the comparison is named after, and its grid with the flags applied."""
    table = data_arguments(from_flags).get("path")
    if options.config:
        grid = read_config(path := find_config(options.config))
    elif options.single_task and table:
        path, grid = Path(table), {"data": {"class_path": "mtl_mwgrad.TableDataModule"}}
    else:
        raise ValueError("Give --config with a grid, or --single_task with --data.path and --data.targets.")
    if options.single_task and "data" in grid:  # a config for `train`
        grid = {"datasets": {path.stem: grid}, "seeds": DEFAULT_SEEDS}
    if from_flags:
        settings = grid.get("settings") or []
        grid["settings"] = [*(settings if isinstance(settings, list) else [settings]), from_flags]
    return path, grid | {key: value for key in ("seeds", "single_task") if (value := getattr(options, key))}


def _as_config(flags: list[tuple[str, str]]) -> dict[str, Any]:
    config: dict[str, Any] = {}
    for flag, text in flags:
        section, _, key = flag.removeprefix("--").partition(".")
        settings = config.setdefault(section, {})
        if section == "data" and key:
            settings, key = settings.setdefault("init_args", {}), key.removeprefix("init_args.")
        settings[key or "class_path"] = text if key == "path" else flag_value(flag, text)
    return config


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


def _require_unchanged(then: Digests, now: Digests, trained: Path | None = None) -> None:
    """A table must not mix runs on two versions of a file. The run in `trained` may have read either."""
    if keys := [key for key in changed(then, now) if not key.endswith(FOLDER)]:
        cause = f"the content of {', '.join(keys)} changed during the comparison"
        if trained is not None:
            set_aside(trained, "Its data or code changed while it ran, so")
        raise ChildProcessError(cause)


def _set_aside_if_damaged(root: Path) -> None:
    """A run that cannot go on from what it has stored starts anew."""
    readers: dict[str, Callable[[Path], Any]] = {
        "checkpoints/last.ckpt": checkpoint_format.read,
        "checkpoints/best.ckpt": checkpoint_format.read,
        "config.yaml": read_config,
        "*.json": lambda path: json.loads(path.read_bytes()),
    }
    for pattern, read in readers.items():
        for path in list(root.glob(f"*/version_*/{pattern}")):
            try:
                read(path)
            except ValueError:
                set_aside(root, f"{path} is damaged, so")
                return


def _share(cell: Cell, job: int, jobs: int) -> dict[str, str]:
    """The environment that gives a job its cores and its GPUs: one, or as many as its `devices` counts."""
    if jobs == 1:
        return {}
    share = {"OMP_NUM_THREADS": str(max(torch.get_num_threads() // jobs, 1))}
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = list(map(str, range(torch.cuda.device_count()))) if visible is None else visible.split(",")
    asked = ((config.get("trainer") or {}).get("devices") for config in reversed(cell.configs))
    count = str(next(filter(None, asked), 1)).replace("auto", "1").replace("-1", "1")
    if gpus and count.isdigit():  # or else the config names its GPUs
        own = (gpus[place % len(gpus)] for place in range(job * int(count), (job + 1) * int(count)))
        share["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(own))
    return share


def _train(cell: Cell, root: Path, data_root: str | None, share: dict[str, str]) -> Result:
    """Train in a separate process, so that one failure does not end the other runs."""
    _set_aside_if_damaged(root)
    command = [sys.executable, "-m", "mtl_mwgrad", "train", "--seed_everything", str(cell.seed)]
    command += ["--trainer.default_root_dir", str(root)]
    for index, config in enumerate(cell.configs):
        write_text(root / f"{index}.yaml", as_yaml(config))
        command += ["--config", str(root / f"{index}.yaml")]
    command += ["--data.root", data_root] if data_root else []
    command += ["--trainer.limit_test_batches", "0"] if cell.split == "val" else []
    command += ["--ckpt_path", "last"] if any(root.glob("*/version_*/checkpoints/last.ckpt")) else []
    log = root / "log.txt"
    with log.open("ab") as file, downloads.relayed_from(log):
        process = subprocess.run(command, stdout=file, stderr=subprocess.STDOUT, env=os.environ | share)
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


def _report(results: list[Result], progress: str, output: Path) -> None:
    from mtl_mwgrad.reports.comparison_plot import draw_comparison

    if not results:
        print("No run has finished.")
        return
    rows = comparison.summarise(results)
    text = comparison.to_markdown(rows, f"{progress}, on the {results[0]['split']} split")
    write_text(output / "table.md", text)
    write_text(output / "table.csv", comparison.to_csv(rows))
    draw_comparison(rows, output / "plot.png")
    print(f"\n{text}\nWrote table.md, table.csv and plot.png to {output}")
