"""From checked settings to the DataModule, the model and the Trainer."""

import logging
import sys
import warnings
from typing import Any

import torch
from jsonargparse._deprecated import JsonargparseDeprecationWarning
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ProgressBar as AnyProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.plugins.environments import LightningEnvironment

from mtl_mwgrad.checkpoints.restoring import load_state
from mtl_mwgrad.checkpoints.specs import build, resolve, typed
from mtl_mwgrad.cli.runs import slurm
from mtl_mwgrad.cli.runs.processes import EndOnError
from mtl_mwgrad.cli.settings import network_spec
from mtl_mwgrad.cli.settings.model_class import model_arguments, model_class
from mtl_mwgrad.cli.settings.parsing import trainer_arguments
from mtl_mwgrad.data.encoder import take_offered_encoder
from mtl_mwgrad.files import require_local
from mtl_mwgrad.shipped import is_shipped
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.training.callbacks.progress import ProgressBar
from mtl_mwgrad.training.hardware import runs_on_cpu
from mtl_mwgrad.training.lightning_internals import forget_purge_step, profiler
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.support import require_supported, require_whole_parameters
from mtl_mwgrad.training.tensorboard_log import tolerate_write_errors

#: Lightning's advice that does not apply here.
_NEEDLESS_WARNINGS = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*Total length of `list` across ranks is zero",
    ".*Total length of `DataLoader` across ranks is zero",
    ".*is not supported by the model summary",
    ".*it is recommended to use `Trainer\\(devices=1",
    "SWA is currently only supported every epoch",  # about the schedule that it is replacing
    ".*isinstance\\(treespec, LeafSpec\\)",
)


def quiet_lightning() -> None:
    """Leave only those of Lightning's messages that need attention."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    reports = logging.getLogger("lightning.pytorch.profilers")  # a profiler logs the report that was asked for
    reports.handlers, reports.propagate = [logging.StreamHandler(sys.stdout)], False
    reports.setLevel(logging.INFO)
    for message in _NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", message)
    # That another optimiser's class keeps the arguments given so far, such as `lr`, is meant.
    warnings.filterwarnings("ignore", category=JsonargparseDeprecationWarning)


class _QuietWorkers(Callback):
    """A process that ddp_spawn starts inherits no logging settings."""

    def setup(self, *args: Any, **keywords: Any) -> None:
        quiet_lightning()


def show_notes() -> None:
    """Print what this package logs, such as where it found the data."""
    quiet_lightning()
    log = logging.getLogger("mtl_mwgrad")
    log.handlers = [logging.StreamHandler(sys.stdout)]
    log.setLevel(logging.INFO)
    log.propagate = False


def make_model(settings: dict[str, Any], datamodule: LightningDataModule) -> MWGraDModule:
    """The DataModule supplies the tasks and the input sizes that `settings` leave open."""
    cls = model_class(settings.get("class_path"))
    takes = model_arguments(cls)
    specs = {name: spec for name, spec in settings.items() if name in takes}
    from_data = getattr(getattr(datamodule, "input_encoder", None), "trunk_arguments", {})
    specs |= {role: spec for role, spec in network_spec.factories(settings, from_data).items() if role in takes}
    for key in (key for key in ("optimizer", "lr_scheduler") if specs.get(key) is not None):
        specs[key] = ({"class_path": specs[key]} if isinstance(specs[key], str) else specs[key]) | {"factory": True}
    if specs.get("tasks"):
        specs["tasks"] = {name: _with_head_factory(task) for name, task in specs["tasks"].items()}
    if specs.get("losses"):
        specs["losses"] = {
            name: resolve(loss) if isinstance(loss, str) else loss for name, loss in specs["losses"].items()
        }
    arguments = build(specs)
    if "tasks" in takes and not arguments["tasks"]:
        arguments["tasks"] = getattr(datamodule, "tasks", None)
        if arguments["tasks"] is None:
            raise ValueError(f"Set model.tasks, or give {type(datamodule).__name__} an attribute `tasks`.")
    try:
        model = cls(**typed(cls, arguments))
        model.optimization.try_out()
    except TypeError as error:
        raise ValueError(f"The model cannot be built: {error}") from error
    model.flow.weighting.prepare()
    take_offered_encoder(model.ensemble, datamodule)  # a checkpoint may have values for its buffers
    return model


def make_model_from(
    checkpoint: dict[str, Any], settings: dict[str, Any], datamodule: LightningDataModule
) -> MWGraDModule:
    """For fine-tuning. The new data supplies the tasks."""
    model = make_model(settings, datamodule)
    load_state(model, checkpoint, strict=False)
    return model


def make_datamodule(spec: dict[str, Any]) -> Any:
    """A shipped one takes plain values, and a checkpoint records them as it keeps them, with absolute paths."""
    if is_shipped(cls := resolve(spec["class_path"])):
        return cls(**spec.get("init_args", {}), **spec.get("dict_kwargs", {}))
    return build(spec)


def _with_head_factory(task: dict[str, Any]) -> dict[str, Any]:
    """A task's `head` is a factory, which the parser leaves as an import path or as a class with its arguments."""
    if (head := task.get("init_args", {}).get("head")) is None or not issubclass(
        resolve(task["class_path"]), ShippedTask
    ):
        return task
    factory = ({"class_path": head} if isinstance(head, str) else head) | {"factory": True}
    return task | {"init_args": task["init_args"] | {"head": factory}}


def make_trainer(settings: dict[str, Any], callbacks: list[Any]) -> Trainer:
    require_local(str(settings.get("default_root_dir")))
    if isinstance(settings.get("strategy"), str):
        require_whole_parameters(settings["strategy"])
    arguments = trainer_arguments(settings)
    if not isinstance(arguments["strategy"], str):
        require_whole_parameters(arguments["strategy"])
    arguments["callbacks"] = [EndOnError(), _QuietWorkers(), *_as_list(arguments["callbacks"]), *callbacks]
    has_bar = any(isinstance(callback, AnyProgressBar) for callback in arguments["callbacks"])
    if arguments["enable_progress_bar"] is not False and not has_bar:
        arguments["callbacks"].append(ProgressBar())
    if str(arguments["precision"]) in ("16", "16-mixed") and runs_on_cpu(arguments["accelerator"]):
        # Lightning would switch to bfloat16.
        float16 = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
        arguments |= {"precision": None, "plugins": [*_as_list(arguments["plugins"]), float16]}
    trainer = Trainer(**arguments)
    require_supported(trainer)
    tolerate_write_errors(trainer)
    slurm.disable_lightnings_requeueing(trainer)
    return trainer


def make_single_device_trainer(like: Trainer, on_host: bool = False) -> Trainer:
    """For testing on the first of `like`'s devices, or `on_host` if that cannot hold the model."""
    for logger in like.loggers:
        if isinstance(logger, TensorBoardLogger):  # under ddp_spawn this process has yet to open its own writer
            forget_purge_step(logger)
    trainer = Trainer(
        accelerator="cpu" if on_host else like.accelerator,
        devices=1 if on_host else first_device(like),
        plugins=[LightningEnvironment()],
        precision="64-true" if like.precision == "64-true" else "32-true",
        logger=like.loggers or False,
        profiler=profiler(like),
        limit_test_batches=like.limit_test_batches,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    slurm.disable_lightnings_requeueing(trainer)
    return trainer


def first_device(trainer: Trainer) -> int | list[int]:
    """As a Trainer's argument `devices`."""
    return 1 if trainer.strategy.root_device.type == "cpu" else trainer.device_ids[:1]


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]
