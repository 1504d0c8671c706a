"""What `--ckpt_path` means for a run: its settings, its folder and its first state."""

import logging
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad.checkpoints import Checkpoint, checkpoint_format
from mtl_mwgrad.checkpoints.argument_types import confined_recipe
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checkpoints.formats.format_5_runs import unrecorded_batching
from mtl_mwgrad.checkpoints.restoring import load_state, require_model_of
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.cli.runs import run_folders, slurm
from mtl_mwgrad.cli.runs.differences import INCIDENTAL, differences
from mtl_mwgrad.cli.runs.request import Request
from mtl_mwgrad.cli.settings.config_files import Settings, read_config
from mtl_mwgrad.files import local_path
from mtl_mwgrad.training.callbacks.combined_batch import Batching
from mtl_mwgrad.training.method_module import MethodModule

log = logging.getLogger(__name__)

AUTOMATIC_DEVICES = ("auto", -1, "-1")


class Start(NamedTuple):
    """Where a run begins."""

    #: The folder of the run to continue. With None, a new one is made.
    folder: Path | None = None
    #: Where the checkpoint to resume from lies. A `str` is a URL.
    path: Path | str | None = None
    checkpoint: Checkpoint | None = None
    #: The config.yaml of the run that wrote the checkpoint, if that lies in the run's folder.
    config: Settings | None = None


def find_start(request: Request) -> tuple[Start, Settings]:
    """A requeued SLURM job goes on with its own run, wherever the command says to begin."""
    if not slurm.is_requeued() or request.ckpt_path == "last":
        return _asked_start(request)
    folder = slurm.own_run(_root(request.asked), command_digest(request))
    if folder is not None and run_folders.last_checkpoint(folder).exists():
        return _resumed(request, run_folders.last_checkpoint(folder), folder)
    log.info("Job %s was requeued, and has no checkpoint of its own with these settings yet.", slurm.job())
    start, settings = _asked_start(request)
    return start._replace(folder=folder or start.folder), settings


def command_digest(request: Request) -> str:
    """Tells apart the runs of a SLURM job that trains several."""
    arguments = {name: value for name, value in data_arguments(request.asked).items() if name not in INCIDENTAL}
    data = request.asked["data"] | {"init_args": arguments}
    return slurm.digest([request.asked | {"data": data}, request.ckpt_path])


def earlier_batching(start: Start, devices: int) -> Batching | None:
    """That of the run that is resumed on `devices` devices. A checkpoint that was saved in Python does not tell."""
    if start.checkpoint is not None and "batching" in start.checkpoint:
        return Batching(**start.checkpoint["batching"])
    if start.config is not None:
        return Batching(**unrecorded_batching(run_folders.batching(start.config), devices))
    return None


def load_same_model(start: Start, model: MethodModule) -> None:
    """Load the checkpoint now, so that one of another model is refused before anything is written."""
    if start.checkpoint is None:
        return
    # The model comes from the settings. What the checkpoint names is only compared with it, and needs no trust.
    stored = start.checkpoint["recipe"]
    module = model._shipped_class()
    require_model_of(start.checkpoint, module)
    recipe = {"module": module.__name__, "model": model.spec, "subclass": model.subclass_spec}
    asked = confined_recipe(vetted(recipe, trust=False))
    changes = [change for key in asked if key in stored for change in differences(stored[key], asked[key], "model")]
    if changes:
        raise ValueError(f"{start.path} is of another model: {changes[0]}. Resume with its run's config.yaml.")
    load_state(model, start.checkpoint)


def _asked_start(request: Request) -> tuple[Start, Settings]:
    if request.ckpt_path is None:
        return Start(), request.settings()
    if request.ckpt_path != "last":
        return _resumed(request, local_path(request.ckpt_path) or request.ckpt_path, None)
    folder = run_folders.last_run(_root(request.asked), partial(request.settings, compares=True))
    if run_folders.last_checkpoint(folder).exists():
        return _resumed(request, run_folders.last_checkpoint(folder), folder)
    if (folder / "metrics.json").exists():
        raise FileNotFoundError(f"{folder} has finished and has no last.ckpt. Leave out --ckpt_path to start anew.")
    log.info("%s stopped before its first checkpoint, so it starts from step 0.", folder)
    return Start(folder), request.settings(read_config(folder / "config.yaml"))


def _resumed(request: Request, path: Path | str, folder: Path | None) -> tuple[Start, Settings]:
    checkpoint = checkpoint_format.read(path)
    if "optimizer_states" not in checkpoint:
        raise ValueError(f"{path} holds weights only, so training cannot resume from it. Use a run's last.ckpt.")
    log.info("Resuming from step %d of %s", checkpoint["global_step"], path)
    # A checkpoint that was saved in Python has no entry `run`.
    settings = request.settings(checkpoint["recipe"] | checkpoint.get("run", {}), checkpoint)
    written_by = folder or _folder_that_wrote(path, checkpoint)
    if written_by is None:
        return Start(None, path, checkpoint), settings

    config = read_config(written_by / "config.yaml")
    trainer = settings["trainer"]
    if trainer["precision"] is None:
        trainer["precision"] = config["trainer"]["precision"]
    # From any file but last.ckpt the run branches off, so as not to overwrite what came after it.
    if folder is None and not (Path(path).name == "last.ckpt" and _is_same_run(written_by, config, settings)):
        return Start(None, path, checkpoint, config), settings

    earlier_trainer = dict(config["trainer"])
    if trainer["devices"] in AUTOMATIC_DEVICES:  # The config holds the number that this came to.
        earlier_trainer["devices"] = trainer["devices"]
    for change in differences(earlier_trainer, trainer, "trainer"):
        log.info("Changed: %s", change)
    return Start(written_by, path, checkpoint, config), settings


def _folder_that_wrote(path: Path | str, checkpoint: Checkpoint) -> Path | None:
    """The run's folder, if `mwgrad train` wrote the checkpoint and it still lies there."""
    if not isinstance(path, Path) or "RunCheckpoints" not in checkpoint.get("callbacks", {}):
        return None
    folder = path.resolve().parent.parent
    return folder if (folder / "config.yaml").is_file() else None


def _is_same_run(folder: Path, config: Settings, settings: Settings) -> bool:
    """Whether the run in `folder`, which has this `config`, is under the same root and on the same data."""
    is_under_root = folder.parent.parent == _root(settings).resolve()
    return is_under_root and not any(differences(config["data"], settings["data"], "data"))


def _root(settings: Settings) -> Path:
    return Path(settings["trainer"]["default_root_dir"] or ".").expanduser()
