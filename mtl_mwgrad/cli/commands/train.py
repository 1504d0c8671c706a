"""`mwgrad train`: fit a model, keep its run in a folder, and test its best checkpoint."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer, seed_everything
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.restoring import load_state
from mtl_mwgrad.checks import require_count, require_positive
from mtl_mwgrad.cli.runs import assembly, processes, run_folders, slurm
from mtl_mwgrad.cli.runs.precision import settle_precision
from mtl_mwgrad.cli.runs.request import Request
from mtl_mwgrad.cli.runs.resuming import (
    AUTOMATIC_DEVICES,
    Start,
    configured_batching,
    find_start,
    require_same_model,
)
from mtl_mwgrad.cli.settings.defaults import announce_recipe
from mtl_mwgrad.cli.settings.parsing import Settings
from mtl_mwgrad.data.loaders import BatchedDataModule
from mtl_mwgrad.files import write_json
from mtl_mwgrad.memory import keep_freed_memory
from mtl_mwgrad.reports.metrics_table import metrics_table
from mtl_mwgrad.scoring.baseline import warn_of_baselines
from mtl_mwgrad.scoring.conformal import fingerprint
from mtl_mwgrad.training.callbacks.checkpointing import RunCheckpoints
from mtl_mwgrad.training.callbacks.combined_batch import CombinedBatch
from mtl_mwgrad.training.callbacks.progress import SampleImages, Stopwatch
from mtl_mwgrad.training.callbacks.replay import Replay
from mtl_mwgrad.training.callbacks.signals import Stopped, requeue_signal
from mtl_mwgrad.training.hardware import embedding_on, own_devices
from mtl_mwgrad.training.lightning_internals import script_processes
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.publishing import publish
from mtl_mwgrad.training.samplers import cover_all_rows
from mtl_mwgrad.training.tensorboard_log import tolerate_write_errors

log = logging.getLogger(__name__)

DEFAULT_EPOCHS = 20


def run(arguments: list[str]) -> None:
    assembly.show_notes()
    request = Request(arguments)
    if request.prints:
        logging.getLogger("mtl_mwgrad").setLevel(logging.ERROR)  # so that the output is a config
        print(run_folders.as_yaml(request.settings()), end="")
        return
    _train(request)


def _train(request: Request) -> None:
    keep_freed_memory()
    start, settings = find_start(request)
    _resolve_open_settings(settings, start)

    checkpoints, stopwatch = RunCheckpoints(monitor=settings["monitor"], recipe=settings["recipe"]), Stopwatch()
    batch = CombinedBatch(configured_batching(start))
    saves = settings["trainer"]["enable_checkpointing"] is not False and not settings["trainer"]["fast_dev_run"]
    callbacks = [batch, Replay(), SampleImages(), stopwatch, *([checkpoints] if saves else [])]
    trainer = assembly.make_trainer(settings["trainer"], callbacks)
    _resolve_with_trainer(trainer, settings)
    if not trainer.is_global_zero:
        logging.getLogger("mtl_mwgrad").setLevel(logging.WARNING)
    announce_recipe(settings)
    with embedding_on(*own_devices(trainer)):
        datamodule = _datamodule(request, settings, start)
        model = _model(request, settings, start, datamodule, trainer)
        require_same_model(start, model)
        if trainer.local_rank == 0:
            datamodule.prepare_data()  # bad data should not leave an empty run behind
    settle_precision(trainer, settings["trainer"], model)

    folder = _open_folder_and_logger(trainer, settings, request.name, start)
    checkpoints.folder = folder and folder / "checkpoints"
    if folder is not None:
        batch.accepted = partial(_save_settings, folder, settings, start.command)
        if start.checkpoint is None:  # a resumed run saves them only once its batch size has been accepted
            batch.accepted()
    try:
        trainer.fit(model, datamodule, ckpt_path=start.path, weights_only=True)
    except Stopped as stop:
        processes.leave_process_group()
        _after_stopping(trainer, stop)
        raise
    is_sharded = model.shard_backbone and trainer.world_size > 1
    if not (tests_together := is_sharded and script_processes(trainer) is not None):
        processes.leave_process_group()
    if folder is not None:
        _write_records(trainer, model, stopwatch, folder)
    if trainer.strategy.launcher is None or tests_together:
        _test(trainer, model, datamodule, folder)
        processes.leave_process_group()
    elif trainer.is_global_zero:  # the other ranks may not see the best checkpoint
        with processes.process_group(alone := assembly.make_single_device_trainer(trainer, is_sharded), datamodule):
            _test(alone, model, datamodule, folder)


def _datamodule(request: Request, settings: Settings, start: Start) -> LightningDataModule:
    datamodule = request.datamodule(settings)
    if start.checkpoint is not None and (state := start.checkpoint.get(type(datamodule).__qualname__)):
        datamodule.load_state_dict(state)
    return datamodule


def _model(request: Request, settings: Settings, start: Start, data: Any, trainer: Trainer) -> MWGraDModule:
    if not (settings["model"].get("tasks") or isinstance(data, BatchedDataModule) or getattr(data, "tasks", None)):
        # Its `setup` may name them. Asking a second one leaves the fit its fresh DataModule and its random numbers.
        with isolate_rng(include_cuda=False), processes.process_group(trainer, data):
            processes.set_up(data := _datamodule(request, settings, start), trainer, "fit")
            data.teardown("fit")
    if settings["init_from"] and start.checkpoint is None:
        return assembly.make_model_from(request.origin, settings["model"], data)
    return assembly.make_model(settings["model"], data)


def _resolve_open_settings(settings: Settings, start: Start) -> None:
    """Replace what is left to chance or to a default by its value, so that `config.yaml` repeats the run."""
    seed = settings["seed_everything"] if start.checkpoint is None else start.checkpoint["recipe"]["seed"]
    if not 0 <= seed < 2**32:
        raise ValueError(f"seed_everything must be between 0 and {2**32 - 1}, not {seed}.")
    settings["seed_everything"] = seed if isinstance(seed, bool) else seed_everything(seed, True, False)
    trainer = settings["trainer"]
    require_count(accumulate_grad_batches=trainer["accumulate_grad_batches"])
    require_count(check_val_every_n_epoch=trainer["check_val_every_n_epoch"])
    require_count(0, log_every_n_steps=trainer["log_every_n_steps"])
    require_positive(gradient_clip_val=trainer["gradient_clip_val"], or_zero=True)
    if trainer["barebones"]:
        trainer |= dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
        trainer["log_every_n_steps"] = 0
    if trainer["max_epochs"] is None and trainer["max_steps"] == -1:
        trainer["max_epochs"] = DEFAULT_EPOCHS


def _resolve_with_trainer(trainer: Trainer, settings: Settings) -> None:
    """Do the same for the seed and the devices, which depend on the Trainer's ranks."""
    if isinstance(settings["seed_everything"], bool):
        settings["seed_everything"] = seed_everything(processes.drawn_seed(trainer), True, False)
    if settings["trainer"]["devices"] in AUTOMATIC_DEVICES:
        settings["trainer"]["devices"] = trainer.num_devices


def _save_settings(folder: Path, settings: Settings, command: str) -> None:
    run_folders.save_settings(folder, settings)
    slurm.mark(folder, command)


def _after_stopping(trainer: Trainer, stop: Stopped) -> None:
    if stop.number != requeue_signal(trainer):
        log.info("\nStopped. Add `--ckpt_path last` to the command to resume.")
    elif trainer.is_global_zero:
        log.info("\nStopped. Requeueing job %s, which will resume this run.", slurm.job())
        slurm.requeue()


def _open_folder_and_logger(trainer: Trainer, settings: Settings, name: str, start: Start) -> Path | None:
    """Only the first rank has a folder, and a fast_dev_run has none."""
    folder = None
    if trainer.is_global_zero and not settings["trainer"]["fast_dev_run"]:
        folder = start.folder or run_folders.new_folder(Path(trainer.default_root_dir), name)
        log.info("Run folder: %s (%s on %s)", folder, trainer.precision, _devices(trainer))
    if settings["trainer"]["logger"] in (None, True) and not settings["trainer"]["fast_dev_run"]:
        # Events that were logged after the checkpoint are dropped, since their steps are about to be repeated.
        # A new run marks its start too, because TensorBoard ignores a run's first mark.
        step = 0 if start.checkpoint is None else start.checkpoint["global_step"]
        trainer.logger = TensorBoardLogger(
            folder or trainer.default_root_dir, name="", version="", default_hp_metric=False, purge_step=step
        )
    tolerate_write_errors(trainer)
    return folder


def _devices(trainer: Trainer) -> str:
    return f"{trainer.world_size} × {trainer.strategy.root_device.type}"


def _write_records(trainer: Trainer, model: MWGraDModule, stopwatch: Stopwatch, folder: Path) -> None:
    """The timings have a file of their own, so that a repeated run has the same `metrics.json`."""
    about = {"steps": trainer.global_step, "precision": trainer.precision, "threads": torch.get_num_threads()}
    timings = trainer.global_step and about | stopwatch.figures()  # under ddp_spawn, only the workers made steps
    for name, record in {"training.json": timings, "validation.json": model.report}.items():
        try:
            if record:
                write_json(folder / name, record)
        except OSError as error:
            log.warning("The run goes on without its %s. %s", name, error)


def _test(trainer: Trainer, model: MWGraDModule, datamodule: LightningDataModule, folder: Path | None) -> None:
    """Test the checkpoint that validation chose, else the final state."""
    cover_all_rows(trainer)
    if folder is not None and (best := folder / "checkpoints" / "best.ckpt").exists():
        model.on_load_checkpoint(checkpoint := checkpoint_format.read(best, trust=True))  # this run wrote it
        load_state(model, checkpoint)
        # SWA's average enters the model after the last validation, so it is not calibrated yet.
        if model.calibration and model.calibration["fingerprint"] != fingerprint(model.ensemble):
            loggers, trainer.loggers = trainer.loggers, []  # a new Trainer would log the figures at step 0
            per_loader = trainer.validate(model, datamodule, verbose=False)
            trainer.loggers = loggers
            for figures in per_loader:
                publish(trainer, dict(figures), checkpoint["global_step"] - 1)
            checkpoint_format.write(checkpoint | {"calibration": model.calibration}, best)
    # Lightning gives the other ranks the first one's weights.
    validation, model.report, model.calibration = model.report, {}, trainer.strategy.broadcast(model.calibration)
    lacks_rows = isinstance(datamodule, BatchedDataModule) and not len(datamodule.dataset("test"))
    if is_overridden("test_dataloader", datamodule) and trainer.limit_test_batches and not lacks_rows:
        trainer.test(model, datamodule, verbose=False)
    if model.report and trainer.is_global_zero:
        print(f"\n{metrics_table(model.report)}\n")
        if folder is not None:
            write_json(folder / "metrics.json", model.report)
    elif trainer.is_global_zero and folder is not None:
        warn_of_baselines(validation)
    if folder is not None:
        print(f"Run folder: {folder}")
