"""Score a checkpoint on the test split of the data that it was trained on."""

from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from lightning.pytorch import LightningDataModule, Trainer

from mtl_mwgrad.checkpoints import Checkpoint
from mtl_mwgrad.checks import require_extra
from mtl_mwgrad.cli import working_folder
from mtl_mwgrad.cli.messages import show_notes
from mtl_mwgrad.cli.runs import assembly, processes
from mtl_mwgrad.cli.settings.config_files import Settings
from mtl_mwgrad.cli.settings.flags import Flag, Parser, flag_key, flag_value, take_flags
from mtl_mwgrad.cli.stored_models import read_checkpoint
from mtl_mwgrad.data.encoder import AdaptingDataModule
from mtl_mwgrad.files import require_writable, write_json
from mtl_mwgrad.reports.metrics_table import metrics_table
from mtl_mwgrad.training.loading import data_in, model_in
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.samplers import cover_all_rows


def _parser() -> Parser:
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
    return parser


def run(arguments: list[str]) -> None:
    working_folder.add_if_named(arguments)
    data_flags, arguments = take_flags(arguments, "--data")
    trainer_flags, arguments = take_flags(arguments, "--trainer")
    options = _parser().parse_args(arguments)
    show_notes()
    if options.output:
        require_writable(options.output, options.ckpt_path)
    if options.plots:
        require_extra("plots", "matplotlib")
        require_writable(options.plots / "plot.png")

    checkpoint = read_checkpoint(options.ckpt_path, options.trust)
    model = model_in(checkpoint)
    if options.plots and not isinstance(model, MWGraDModule):
        raise ValueError("--plots draws the tasks of an MWGraDModule, and a ParticleModule has none. Leave it out.")
    datamodule = _datamodule(checkpoint, _settings(data_flags), options.split)
    trainer = _trainer(model, _settings(trainer_flags), draws=options.plots is not None)
    if trainer is None:
        return
    cover_all_rows(trainer)
    with processes.process_group(trainer, datamodule):
        processes.set_up(datamodule, trainer, "validate" if options.split == "val" else "test")
        make_loader = getattr(datamodule, f"{options.split}_dataloader", None)
        if make_loader is None:
            raise ValueError(f"--split {options.split} is for tables. Choose test or val.")
        loader = make_loader()
        trainer.test(model, loader, verbose=False)
        if not model.report:
            raise ValueError(f"The {options.split} split is empty. Choose another --split.")
        if trainer.is_global_zero:
            _show(model, loader, options)
    processes.leave_process_group()


def _settings(flags: list[Flag]) -> Settings:
    return {flag_key(flag): flag_value(flag, text) for flag, text in flags}


def _datamodule(checkpoint: Checkpoint, overrides: Settings, split: str) -> LightningDataModule:
    datamodule = _stored_data(checkpoint, overrides)
    if split == "all" and isinstance(datamodule, AdaptingDataModule):
        original = None
        if overrides:
            with suppress(ValueError):  # The model's own table may have been in memory.
                original = _stored_data(checkpoint, {})
        datamodule.score_all_rows(original)
    return datamodule


def _stored_data(checkpoint: Checkpoint, overrides: Settings) -> LightningDataModule:
    datamodule = data_in(checkpoint, overrides)
    if isinstance(datamodule, AdaptingDataModule):
        datamodule.continue_from(checkpoint)
    return datamodule


def _trainer(model: MethodModule, asked: Settings, draws: bool) -> Trainer | None:
    """It is None on a rank that has nothing to do."""
    precision = "64-true" if model.weights.element_size() == 8 else "32-true"
    settings = {"devices": 1, "logger": False, "enable_checkpointing": False, "precision": precision} | asked
    trainer = assembly.make_trainer(settings, [])
    # Plots take all rows in one process, and the workers of ddp_spawn could not send their figures back.
    if trainer.strategy.launcher is None or (processes.each_rank_runs_the_script(trainer) and not draws):
        return trainer
    if not trainer.is_global_zero:
        return None
    print("With --plots or ddp_spawn, the first device scores all rows.")
    alone = {"devices": assembly.first_device(trainer), "num_nodes": 1, "strategy": "auto"}
    return assembly.make_trainer(settings | alone, [])


def _show(model: MethodModule, loader: Iterable[object], options: Namespace) -> None:
    report = model.report | {"split": options.split}
    print(f"\n{metrics_table(report)}\n")
    if options.output:
        write_json(options.output, report)
        print(f"Wrote {options.output}")
    if options.plots and isinstance(model, MWGraDModule):
        from mtl_mwgrad.reports.evaluation_plots import draw_all  # It needs the extra `plots`.

        for path in draw_all(model, loader, options.plots):
            print(f"Wrote {path}")
