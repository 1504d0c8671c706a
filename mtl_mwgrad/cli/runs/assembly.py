"""From checked settings to the DataModule, the model and the Trainer."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ProgressBar as AnyProgressBar
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.plugins.environments import LightningEnvironment

from mtl_mwgrad.checkpoints.specs import build, resolve, typed
from mtl_mwgrad.cli.messages import QuietWorkers
from mtl_mwgrad.cli.runs import slurm
from mtl_mwgrad.cli.runs.processes import EndOnError
from mtl_mwgrad.cli.settings import network_spec
from mtl_mwgrad.cli.settings.config_files import Settings
from mtl_mwgrad.cli.settings.model_class import model_arguments, model_class
from mtl_mwgrad.cli.settings.parsing import trainer_arguments
from mtl_mwgrad.data.encoder import take_offered_encoder
from mtl_mwgrad.data.loaders import takes_plain_values
from mtl_mwgrad.files import require_local
from mtl_mwgrad.tasks.shipped import ShippedTask
from mtl_mwgrad.training.callbacks.progress import ProgressBar
from mtl_mwgrad.training.hardware import runs_on_cpu
from mtl_mwgrad.training.lightning_internals import profiler
from mtl_mwgrad.training.method_module import MethodModule
from mtl_mwgrad.training.module import MWGraDModule
from mtl_mwgrad.training.support import require_supported, require_whole_parameters


def make_model(settings: Settings, datamodule: LightningDataModule) -> MethodModule:
    """The DataModule supplies the tasks and the input sizes that the model's `settings` leave open."""
    cls = model_class(settings.get("class_path"))
    takes = model_arguments(cls)
    if issubclass(cls, MWGraDModule):
        specs = _ensemble_specs(settings, datamodule)
    else:
        specs = settings | network_spec.particle_functions(settings, takes)
    for name in ("optimizer", "lr_scheduler"):
        if specs[name] is not None:
            specs[name] = _as_factory(specs[name])
    arguments = build({name: spec for name, spec in specs.items() if name in takes})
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
    if isinstance(model, MWGraDModule):
        take_offered_encoder(model.ensemble, datamodule)  # A checkpoint may have values for the encoder's buffers.
    return model


def _ensemble_specs(settings: Settings, datamodule: LightningDataModule) -> Settings:
    """The settings in the form that `build` takes, in which a factory is marked as one."""
    encoder = getattr(datamodule, "input_encoder", None)  # A user's DataModule need not have one.
    specs: Settings = settings | network_spec.factories(settings, getattr(encoder, "trunk_arguments", {}))
    if specs["tasks"]:
        specs["tasks"] = {name: _with_head_factory(task) for name, task in specs["tasks"].items()}
    if specs["losses"]:
        specs["losses"] = {
            name: resolve(loss) if isinstance(loss, str) else loss for name, loss in specs["losses"].items()
        }
    return specs


def _with_head_factory(task: Settings) -> Settings:
    head = task.get("init_args", {}).get("head")
    if head is None or not issubclass(resolve(task["class_path"]), ShippedTask):
        return task
    return task | {"init_args": task["init_args"] | {"head": _as_factory(head)}}


def _as_factory(setting: Settings | str) -> Settings:
    """The parser leaves a factory as an import path, or as a class with its arguments."""
    spec: Settings = {"class_path": setting} if isinstance(setting, str) else setting
    return spec | {"factory": True}


def make_datamodule(spec: Settings) -> LightningDataModule:
    """The arguments of one that takes plain values are passed as they are, even where they look like a spec."""
    cls = resolve(spec["class_path"])
    if takes_plain_values(cls):
        return cls(**spec.get("init_args", {}), **spec.get("dict_kwargs", {}))
    return build(spec)


def make_trainer(settings: Settings, callbacks: list[Callback]) -> Trainer:
    """The Trainer of these `settings`, with the `callbacks` after those that they name."""
    require_local(str(settings.get("default_root_dir")))
    if isinstance(settings.get("strategy"), str):
        require_whole_parameters(settings["strategy"])
    arguments = trainer_arguments(settings)
    if not isinstance(arguments["strategy"], str):
        require_whole_parameters(arguments["strategy"])
    arguments["callbacks"] = [EndOnError(), QuietWorkers(), *_as_list(arguments["callbacks"]), *callbacks]
    has_bar = any(isinstance(callback, AnyProgressBar) for callback in arguments["callbacks"])
    if arguments["enable_progress_bar"] is not False and not has_bar:
        arguments["callbacks"].append(ProgressBar())
    if str(arguments["precision"]) in ("16", "16-mixed") and runs_on_cpu(arguments["accelerator"]):
        # Lightning would switch to bfloat16.
        float16 = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
        arguments |= {"precision": None, "plugins": [*_as_list(arguments["plugins"]), float16]}
    trainer = Trainer(**arguments)
    require_supported(trainer)
    slurm.disable_lightnings_requeueing(trainer)
    return trainer


def make_single_device_trainer(like: Trainer, on_host: bool = False) -> Trainer:
    """For testing on the first of `like`'s devices, or `on_host` if that cannot hold the model."""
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
    """The first of the Trainer's devices, in the form of its argument `devices`."""
    return 1 if trainer.strategy.root_device.type == "cpu" else trainer.device_ids[:1]


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]
