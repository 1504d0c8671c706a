"""`mwgrad train`: fit a model, keep its run in a folder, and test its best checkpoint."""

import logging
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule, Trainer, seed_everything
from lightning.pytorch.utilities.seed import isolate_rng

from mtl_mwgrad.checkpoints.restoring import load_state
from mtl_mwgrad.checks import require_count, require_positive
from mtl_mwgrad.cli.messages import show_notes
from mtl_mwgrad.cli.runs import assembly, processes, resuming, run_folders, slurm
from mtl_mwgrad.cli.runs.final_test import score_best_state
from mtl_mwgrad.cli.runs.precision import settle_precision
from mtl_mwgrad.cli.runs.request import Request
from mtl_mwgrad.cli.runs.resuming import Start
from mtl_mwgrad.cli.runs.tensorboard import HParamsRow, logger_in
from mtl_mwgrad.cli.settings.config_files import Settings
from mtl_mwgrad.cli.settings.defaults import announce_recipe
from mtl_mwgrad.data.encoder import AdaptingDataModule
from mtl_mwgrad.data.loaders import BatchedDataModule
from mtl_mwgrad.files import write_json
from mtl_mwgrad.memory import keep_freed_memory
from mtl_mwgrad.training.callbacks.checkpointing import RunCheckpoints
from mtl_mwgrad.training.callbacks.combined_batch import CombinedBatch
from mtl_mwgrad.training.callbacks.progress import SampleImages, Stopwatch
from mtl_mwgrad.training.callbacks.replay import Replay
from mtl_mwgrad.training.callbacks.same_recipe import SameRecipe
from mtl_mwgrad.training.callbacks.signals import Stopped, requeue_signal
from mtl_mwgrad.training.hardware import embedding_on, own_devices
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.particles.strategy import ParticleStrategy

log = logging.getLogger(__name__)

DEFAULT_EPOCHS = 20


def run(arguments: list[str]) -> None:
    show_notes()
    request = Request(arguments)
    if request.prints:
        logging.getLogger("mtl_mwgrad").setLevel(logging.ERROR)  # The output is to be a config and nothing else.
        print(run_folders.as_yaml(request.settings()), end="")
    else:
        _train(request)


def _train(request: Request) -> None:
    keep_freed_memory()
    start, settings = resuming.find_start(request)
    _resolve_open_settings(settings, start)

    combined_batch = CombinedBatch()
    stopwatch = Stopwatch()
    checkpoints = RunCheckpoints(monitor=settings["monitor"], recipe=settings["recipe"])
    callbacks = [SameRecipe(settings["recipe"]), combined_batch, Replay(), SampleImages(), HParamsRow(), stopwatch]
    if settings["trainer"]["enable_checkpointing"] is not False and not settings["trainer"]["fast_dev_run"]:
        callbacks.append(checkpoints)
    trainer = assembly.make_trainer(settings["trainer"], callbacks)
    request.hand_over_ranks(trainer)
    _resolve_with_trainer(trainer, settings)
    if not trainer.is_global_zero:
        logging.getLogger("mtl_mwgrad").setLevel(logging.WARNING)
    combined_batch.earlier = resuming.earlier_batching(start, trainer.world_size)

    announce_recipe(settings)
    with embedding_on(*own_devices(trainer)):
        datamodule = _datamodule(request, settings, start)
        model = _model(request, settings, start, datamodule, trainer)
        if isinstance(trainer.strategy, ParticleStrategy):  # A refusal should not leave an empty run behind either.
            trainer.strategy.require_suitable(trainer, model)
        resuming.load_same_model(start, model)
        if trainer.local_rank == 0:
            datamodule.prepare_data()  # Bad data should not leave an empty run behind.
    settle_precision(trainer, settings["trainer"], model)

    folder = _open_folder(trainer, settings, request.name, start)
    if _has_default_logger(settings):
        first_step = 0 if start.checkpoint is None else start.checkpoint["global_step"]
        trainer.logger = logger_in(folder or trainer.default_root_dir, first_step)
    if folder is not None:
        checkpoints.folder = folder / "checkpoints"
        save_settings = partial(_save_settings, folder, settings, resuming.command_digest(request))
        if start.checkpoint is None:
            save_settings()
        else:  # A resumption that is refused must leave the run's config.yaml as it is.
            combined_batch.on_accepted = save_settings

    try:
        trainer.fit(model, datamodule, ckpt_path=start.path, weights_only=True)
    except Stopped as stop:
        processes.leave_process_group()
        _after_stopping(trainer, stop)
        raise
    _finish(trainer, model, datamodule, settings, stopwatch, folder)


def _resolve_open_settings(settings: Settings, start: Start) -> None:
    """Replace what is left to chance or to a default by its value, so that `config.yaml` repeats the run."""
    seed = settings["seed_everything"] if start.checkpoint is None else start.checkpoint["recipe"]["seed"]
    if not 0 <= seed < 2**32:
        raise ValueError(f"seed_everything must be between 0 and {2**32 - 1}, not {seed}.")
    settings["seed_everything"] = seed
    if not isinstance(seed, bool):
        seed_everything(seed, workers=True, verbose=False)
    trainer = settings["trainer"]
    require_count(accumulate_grad_batches=trainer["accumulate_grad_batches"])
    require_count(check_val_every_n_epoch=trainer["check_val_every_n_epoch"])
    require_count(0, log_every_n_steps=trainer["log_every_n_steps"])
    require_positive(gradient_clip_val=trainer["gradient_clip_val"], or_zero=True)
    if trainer["barebones"]:
        trainer.update(logger=False, enable_checkpointing=False, enable_progress_bar=False, log_every_n_steps=0)
    if trainer["max_epochs"] is None and trainer["max_steps"] == -1:
        trainer["max_epochs"] = DEFAULT_EPOCHS


def _resolve_with_trainer(trainer: Trainer, settings: Settings) -> None:
    """Replace a seed that is to be drawn, and automatic devices, by their values. These depend on the ranks."""
    if isinstance(settings["seed_everything"], bool):
        settings["seed_everything"] = seed_everything(processes.drawn_seed(trainer), workers=True, verbose=False)
    if settings["trainer"]["devices"] in resuming.AUTOMATIC_DEVICES:
        settings["trainer"]["devices"] = trainer.num_devices


def _datamodule(request: Request, settings: Settings, start: Start) -> LightningDataModule:
    datamodule = request.datamodule(settings)
    if start.checkpoint is None:
        return datamodule
    state = start.checkpoint.get(type(datamodule).__qualname__)  # Lightning keeps it under this name.
    if state:
        datamodule.load_state_dict(state)
    if isinstance(datamodule, AdaptingDataModule):
        datamodule.continue_from(start.checkpoint)
    return datamodule


def _model(
    request: Request, settings: Settings, start: Start, data: LightningDataModule, trainer: Trainer
) -> MethodModule:
    lacks_tasks = "tasks" in settings["model"] and not settings["model"]["tasks"]
    if lacks_tasks and not (isinstance(data, BatchedDataModule) or getattr(data, "tasks", None)):
        # The DataModule may name them in `setup`. A spare one is asked, so that the fit gets a fresh DataModule.
        with isolate_rng(include_cuda=False), processes.process_group(trainer, data):
            data = _datamodule(request, settings, start)
            processes.set_up(data, trainer, "fit")
            data.teardown("fit")
    origin = request.origin if settings["init_from"] and start.checkpoint is None else None
    model = assembly.make_model(settings["model"], data)
    if origin is not None:
        load_state(model, origin, strict=False)
    return model


def _open_folder(trainer: Trainer, settings: Settings, name: str, start: Start) -> Path | None:
    """Only the first rank has a folder, and a fast_dev_run has none."""
    if not trainer.is_global_zero or settings["trainer"]["fast_dev_run"]:
        return None
    folder = start.folder or run_folders.new_folder(Path(trainer.default_root_dir), name)
    devices = f"{trainer.world_size} × {trainer.strategy.root_device.type}"
    log.info("Run folder: %s (%s on %s)", folder, trainer.precision, devices)
    return folder


def _has_default_logger(settings: Settings) -> bool:
    return settings["trainer"]["logger"] in (None, True) and not settings["trainer"]["fast_dev_run"]


def _save_settings(folder: Path, settings: Settings, command: str) -> None:
    run_folders.save_settings(folder, settings)
    slurm.mark(folder, command)


def _after_stopping(trainer: Trainer, stop: Stopped) -> None:
    if stop.number != requeue_signal(trainer):
        log.info("\nStopped. Add `--ckpt_path last` to the command to resume.")
    elif trainer.is_global_zero:
        log.info("\nStopped. Requeueing job %s, which will resume this run.", slurm.job())
        slurm.requeue()


def _finish(
    trainer: Trainer,
    model: MethodModule,
    datamodule: LightningDataModule,
    settings: Settings,
    stopwatch: Stopwatch,
    folder: Path | None,
) -> None:
    """Write the run's records and test it.

    The first rank tests alone, because the others may not see the best checkpoint. A model that one device
    may not hold needs all ranks.
    """
    is_sharded = (model.shard_backbone or isinstance(trainer.strategy, ParticleStrategy)) and trainer.world_size > 1
    tests_together = is_sharded and processes.each_rank_runs_the_script(trainer)
    if not tests_together:
        processes.leave_process_group()
    if folder is not None:
        _write_records(trainer, model, stopwatch, folder)
    if trainer.strategy.launcher is None or tests_together:
        score_best_state(trainer, model, datamodule, folder)
        processes.leave_process_group()
    elif trainer.is_global_zero:
        alone = assembly.make_single_device_trainer(trainer, on_host=is_sharded)
        if folder is not None and _has_default_logger(settings):
            # Under ddp_spawn the fit's logger has yet to start in this process, where it would drop the fit's events.
            alone.logger = logger_in(folder)
        with processes.process_group(alone, datamodule):
            score_best_state(alone, model, datamodule, folder)


def _write_records(trainer: Trainer, model: MethodModule, stopwatch: Stopwatch, folder: Path) -> None:
    """The timings have a file of their own, so that a repeated run has the same `metrics.json`."""
    if trainer.global_step > 0:  # Under ddp_spawn, only the workers have made steps.
        about = {"steps": trainer.global_step, "precision": trainer.precision, "threads": torch.get_num_threads()}
        write_json(folder / "training.json", about | stopwatch.figures())
    if model.report:
        write_json(folder / "validation.json", model.report)
