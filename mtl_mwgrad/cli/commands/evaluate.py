"""Score a checkpoint on the test split of the data that it was trained on."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.restoring import rebuild_data
from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.cli.runs import assembly, processes
from mtl_mwgrad.cli.settings.flags import Parser, flag_value, take_flags
from mtl_mwgrad.files import require_writable, write_json
from mtl_mwgrad.reports.metrics_table import metrics_table
from mtl_mwgrad.training.lightning_internals import script_processes
from mtl_mwgrad.training.loading import model_in
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.samplers import cover_all_rows

#: Flags whose values are text even if they look like numbers or YAML.
_PATHS = ("root", "path", "default_root_dir")


def run(arguments: list[str]) -> None:
    parser = Parser("evaluate", __doc__)
    parser.epilog = (
        "--data.KEY VALUE replaces an argument of the stored DataModule, as in --data.root DIR. "
        "--trainer.KEY VALUE sets one of Lightning's Trainer."
    )
    parser.add_checkpoint()
    parser.add_argument("--output", type=Path, metavar="FILE", help="write the figures here, as JSON")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw an overview and each task's plots here")
    parser.add_argument(
        "--split", choices=["test", "val", "all"], default="test", help="all takes a table's rows, but for trained ones"
    )
    data_flags, arguments = take_flags(arguments, "--data")
    trainer_flags, arguments = take_flags(arguments, "--trainer")
    options = parser.parse_args(arguments)
    assembly.show_notes()
    if options.output:
        require_writable(options.output, options.ckpt_path)
    if options.plots:
        require_extra("plots", "matplotlib")
        require_writable(options.plots / "plot.png")

    checkpoint = checkpoint_format.read(options.ckpt_path, options.trust)
    model = model_in(checkpoint)
    datamodule = rebuild_data(checkpoint, _settings(data_flags))
    if options.split == "all" and hasattr(datamodule, "keep_whole"):
        datamodule.keep_whole()
    if options.split == "all" and data_flags and hasattr(datamodule, "recover_record"):
        with suppress(ValueError):  # the model's own table may have been in memory
            datamodule.recover_record(rebuild_data(checkpoint, {}))
    precision = "64-true" if model.weights.element_size() == 8 else "32-true"
    defaults = {"devices": 1, "logger": False, "enable_checkpointing": False, "precision": precision}
    trainer = assembly.make_trainer(settings := defaults | _settings(trainer_flags), [])
    # Plots take all rows in one process, and the workers of ddp_spawn could not send their figures back.
    if trainer.strategy.launcher is not None and (options.plots or script_processes(trainer) is None):
        if not trainer.is_global_zero:
            return
        print("With --plots or ddp_spawn, the first device scores all rows.")
        alone = {"devices": assembly.first_device(trainer), "num_nodes": 1, "strategy": "auto"}
        trainer = assembly.make_trainer(settings | alone, [])
    cover_all_rows(trainer)
    with processes.process_group(trainer, datamodule):
        processes.set_up(datamodule, trainer, "validate" if options.split == "val" else "test")
        if not hasattr(datamodule, f"{options.split}_dataloader"):
            raise ValueError(f"--split {options.split} is for tables. Choose test or val.")
        trainer.test(model, loader := getattr(datamodule, f"{options.split}_dataloader")(), verbose=False)
        if not model.report:
            raise ValueError(f"The {options.split} split is empty. Choose another --split.")
        if trainer.is_global_zero:
            _show(model, loader, options)
    processes.leave_process_group()


def _show(model: MWGraDModule, loader: Any, options: Any) -> None:
    report = model.report | {"split": options.split}
    print(f"\n{metrics_table(report)}\n")
    if options.output:
        write_json(options.output, report)
        print(f"Wrote {options.output}")
    if options.plots:
        from mtl_mwgrad.reports.evaluation_plots import draw_all

        for path in draw_all(model, loader, options.plots):
            print(f"Wrote {path}")


def _settings(flags: list[tuple[str, str]]) -> dict[str, Any]:
    keys = [flag.partition(".")[2].removeprefix("init_args.") for flag, _ in flags]
    return {
        key: text if key in _PATHS else flag_value(flag, text) for key, (flag, text) in zip(keys, flags, strict=True)
    }
