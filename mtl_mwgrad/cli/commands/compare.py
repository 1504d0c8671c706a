"""Train a grid of data sets, methods and seeds, and tabulate it. Run it again to go on where it stopped."""

import json
import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from queue import SimpleQueue

import torch

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checks import require_count, require_extra
from mtl_mwgrad.cli.runs.grid import Cell, grid_cells
from mtl_mwgrad.cli.runs.grid_inputs import FOLDER, Digests, changed, folder_suffix, input_digests
from mtl_mwgrad.cli.runs.grid_results import Result, Results, set_aside
from mtl_mwgrad.cli.runs.run_folders import as_yaml
from mtl_mwgrad.cli.settings.config_files import Settings, find_config, read_config
from mtl_mwgrad.cli.settings.flags import Flag, Parser, flag_key, flag_value, take_flags
from mtl_mwgrad.files import require_writable, write_text
from mtl_mwgrad.reports import comparison
from mtl_mwgrad.tables.reading.named_files import named_files

DEFAULT_SEEDS = [0, 1, 2]


def _parser() -> Parser:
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
    return parser


def run(arguments: list[str]) -> None:
    flags, arguments = take_flags(arguments, "--data", "--trainer")
    options = _parser().parse_args(arguments)
    require_count(jobs=options.jobs)
    # Where the data lies is no setting of a run, so that finished runs still count after it has moved.
    data_root = dict(flags).get("--data.root")
    path, grid = _grid(options, _as_config([(flag, text) for flag, text in flags if flag != "--data.root"]))
    cells = grid_cells(grid, path)
    output = options.output or Path("runs") / path.stem
    runs = options.runs or Path("runs") / path.stem / "runs"
    require_extra("plots", "matplotlib")
    require_writable(output / "table.md")

    runner = _Runner(output, runs, data_root, options.jobs, trains=not options.report_only)
    results = runner.results
    inputs = {cell.name: runner.inputs_of(cell) for cell in cells}
    failed = runner.train_missing(cells, inputs)
    alone = {}
    if grid.get("single_task"):
        for cell in cells:
            for one in results.cells_alone(cell).values():  # Several methods may share such a run.
                alone[one.name] = one
                inputs[one.name] = inputs[cell.name]
        failed += runner.train_missing(list(alone.values()), inputs)

    planned = [*cells, *alone.values()]
    finished = [cell for cell in planned if results.of(cell)]
    rows = [results.with_tasks_alone(cell) if alone else results.of(cell) for cell in cells]
    _report([row for row in rows if row], f"{len(finished)} of {len(planned)} runs", output)
    if failed:
        raise ValueError(f"{len(failed)} of {len(planned)} runs failed: {', '.join(failed)}. Run again to retry them.")


def _grid(options: Namespace, from_flags: Settings) -> tuple[Path, Settings]:
    """The file that the comparison is named after, and its grid with the flags applied."""
    table = data_arguments(from_flags).get("path")
    if options.config:
        path = find_config(options.config)
        grid = read_config(path)
    elif options.single_task and table:
        path = Path(table)
        grid = {"data": {"class_path": "mtl_mwgrad.TableDataModule"}}
    else:
        raise ValueError("Give --config with a grid, or --single_task with --data.path and --data.targets.")
    if options.single_task and "data" in grid:  # It is a config for `train`.
        grid = {"datasets": {path.stem: grid}, "seeds": DEFAULT_SEEDS}
    if from_flags:
        settings = grid.get("settings") or []
        grid["settings"] = [*settings, from_flags] if isinstance(settings, list) else [settings, from_flags]
    if options.seeds:
        grid["seeds"] = options.seeds
    if options.single_task:
        grid["single_task"] = True
    return path, grid


def _as_config(flags: list[Flag]) -> Settings:
    config: Settings = {}
    for flag, text in flags:
        name = flag.removeprefix("--").partition(".")[0]
        section = config.setdefault(name, {})
        key = flag_key(flag)
        if name == "data" and key:
            section = section.setdefault("init_args", {})
        section[key or "class_path"] = flag_value(flag, text)
    return config


class _Runner:
    """Trains the runs that the results in `output` lack, `jobs` at a time, each in a folder under `runs`."""

    def __init__(self, output: Path, runs: Path, data_root: str | None, jobs: int, trains: bool) -> None:
        self.results = Results(output)
        self._output = output
        self._runs = runs
        self._data_root = data_root
        self._jobs = jobs
        self._trains = trains
        #: A job's number decides which GPUs it gets.
        self._free_jobs = SimpleQueue[int]()
        for job in range(jobs):
            self._free_jobs.put(job)

    def inputs_of(self, cell: Cell) -> Digests:
        return input_digests(cell, [self._output, self._runs], named_files)

    def train_missing(self, cells: list[Cell], inputs: dict[str, Digests]) -> list[str]:
        """Returns the names of the runs that failed. `inputs` are each run's digests from the comparison's start."""
        for cell in cells:
            self.results.check(cell, inputs[cell.name])
        if not self._trains:
            return []
        failed = []
        names = {}
        pool = ThreadPoolExecutor(self._jobs)
        try:
            for place, cell in enumerate(cells, start=1):
                if self.results.of(cell) is None:
                    future = pool.submit(self._complete, cell, inputs[cell.name], f"{place}/{len(cells)}")
                    names[future] = cell.name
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
            pool.shutdown(cancel_futures=True)  # It waits while the running ones write their checkpoints.
        return failed

    def _complete(self, cell: Cell, inputs: Digests, place: str) -> None:
        # A single write keeps the lines of two jobs apart.
        sys.stdout.write(f"[{place}] {cell.dataset}, {cell.method}, seed {cell.seed}\n")
        sys.stdout.flush()
        root = self._runs / f"{cell.name}-{cell.digest}{folder_suffix(inputs)}"
        _require_unchanged(inputs, self.inputs_of(cell))
        job = self._free_jobs.get()
        try:
            result = _train(cell, root, self._data_root, _share(cell, job, self._jobs))
        finally:
            self._free_jobs.put(job)
        afterwards = self.inputs_of(cell)
        _require_unchanged(inputs, afterwards, root)
        if inputs or afterwards:
            result["inputs"] = inputs | afterwards
        self.results.add(cell, result)


def _require_unchanged(then: Digests, now: Digests, trained: Path | None = None) -> None:
    """A comparison must not mix runs on two versions of a file. The run in `trained` may have read either."""
    keys = [key for key in changed(then, now) if not key.endswith(FOLDER)]
    if not keys:
        return
    if trained is not None:
        set_aside(trained, "Its data or code changed while it ran, so")
    raise ChildProcessError(f"the content of {', '.join(keys)} changed during the comparison")


def _set_aside_if_damaged(root: Path) -> None:
    """A run that cannot go on from what it has stored starts anew."""
    readers: dict[str, Callable[[Path], object]] = {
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
    count = _number_of_devices(cell)
    if gpus and count is not None:
        own = (gpus[place % len(gpus)] for place in range(job * count, (job + 1) * count))
        share["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(own))
    return share


def _number_of_devices(cell: Cell) -> int | None:
    """It is None if the run's configs name the GPUs themselves."""
    devices = "auto"
    for config in cell.configs:
        trainer = config.get("trainer") or {}
        devices = str(trainer.get("devices") or devices)
    if devices in ("auto", "-1"):
        return 1
    return int(devices) if devices.isdigit() else None


def _train(cell: Cell, root: Path, data_root: str | None, share: dict[str, str]) -> Result:
    """Train in a separate process, so that one failure does not end the other runs.

    Its output goes to a log. Its errors, warnings and downloads appear on this process's standard error.
    """
    _set_aside_if_damaged(root)
    command = [sys.executable, "-m", "mtl_mwgrad", "train", "--seed_everything", str(cell.seed)]
    command += ["--trainer.default_root_dir", str(root)]
    for index, config in enumerate(cell.configs):
        write_text(root / f"{index}.yaml", as_yaml(config))
        command += ["--config", str(root / f"{index}.yaml")]
    if data_root:
        command += ["--data.root", data_root]
    if cell.split == "val":
        command += ["--trainer.limit_test_batches", "0"]
    if any(root.glob("*/version_*/checkpoints/last.ckpt")):
        command += ["--ckpt_path", "last"]
    log = root / "log.txt"
    with log.open("ab") as file:
        process = subprocess.run(command, stdout=file, env=os.environ | share)
    if process.returncode:
        raise ChildProcessError(f"it ended with exit code {process.returncode}. Its output is in {log}")
    return _result(cell, root)


def _result(cell: Cell, root: Path) -> Result:
    """The figures and the timings of the newest run under `root`."""
    name = "validation.json" if cell.split == "val" else "metrics.json"
    written = list(root.glob(f"*/version_*/{name}"))
    if not written:
        raise ChildProcessError(f"it has no {cell.split} figures: give its data a {cell.split} split")
    figures = max(written, key=lambda path: path.stat().st_mtime)
    result = {"dataset": cell.dataset, "method": cell.method, "seed": cell.seed, "digest": cell.digest}
    result |= json.loads(figures.read_bytes())
    timings = figures.with_name("training.json")
    if timings.exists():
        result |= json.loads(timings.read_bytes())
    return result


def _report(results: list[Result], progress: str, output: Path) -> None:
    from mtl_mwgrad.reports.comparison_plot import draw_comparison  # It needs the extra `plots`.

    if not results:
        print("No run has finished.")
        return
    rows = comparison.summarise(results)
    text = comparison.to_markdown(rows, f"{progress}, on the {results[0]['split']} split")
    write_text(output / "table.md", text)
    write_text(output / "table.csv", comparison.to_csv(rows))
    draw_comparison(rows, output / "plot.png")
    print(f"\n{text}\nWrote table.md, table.csv and plot.png to {output}")
