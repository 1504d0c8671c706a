"""What `--ckpt_path` means for a run: its settings, its folder and its first state."""

import logging
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.argument_types import confined_recipe
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checkpoints.restoring import load_state
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.cli.runs import run_folders, slurm
from mtl_mwgrad.cli.runs.request import Request
from mtl_mwgrad.cli.settings.config_files import read_config
from mtl_mwgrad.cli.settings.parsing import Settings
from mtl_mwgrad.files import local_path
from mtl_mwgrad.training.callbacks.combined_batch import Batching
from mtl_mwgrad.training.module import MWGraDModule

log = logging.getLogger(__name__)

AUTOMATIC_DEVICES = ("auto", -1, "-1")


class Start(NamedTuple):
    folder: Path | None = None  # the run to continue; None opens a new one
    path: Path | str | None = None  # a str is a URL
    checkpoint: dict[str, Any] | None = None
    command: str = ""  # a digest, by which a requeued SLURM job knows its run


def find_start(request: Request) -> tuple[Start, Settings]:
    """A requeued job goes on with its own run, wherever the command says to begin."""
    asked, ckpt_path, root = request.asked, request.ckpt_path, _root(request.asked)
    data = {k: v for k, v in data_arguments(asked).items() if k not in run_folders.INCIDENTAL}
    command = slurm.digest([asked | {"data": asked["data"] | {"init_args": data}}, ckpt_path])
    folder = None
    if slurm.is_requeued() and ckpt_path != "last":
        runs = run_folders.runs_under(root) if any(root.glob("*/version_*/config.yaml")) else []
        folder = next((run for run in runs if slurm.belongs_to_job(run, command)), None)
        if folder is not None and (path := folder / "checkpoints" / "last.ckpt").exists():
            start, settings = _resumed(request, path, folder)
            return start._replace(command=command), settings
        log.info("Job %s was requeued, and has no checkpoint of its own with these settings yet.", slurm.job())
    start, settings = _asked_start(request)
    return start._replace(folder=folder or start.folder, command=command), settings


def configured_batching(start: Start) -> Batching | None:
    """What the config.yaml of the run to resume says of its combined batch, if the checkpoint lies in its folder."""
    config = _config_beside(start)
    return None if config is None else run_folders.batching(config)


def _config_beside(start: Start) -> Settings | None:
    """The config.yaml of the run to resume, if the checkpoint lies in that run's folder."""
    if not isinstance(start.path, Path) or "RunCheckpoints" not in (start.checkpoint or {}).get("callbacks", {}):
        return None
    config = start.path.resolve().parent.parent / "config.yaml"
    return read_config(config) if config.is_file() else None


def _asked_start(request: Request) -> tuple[Start, Settings]:
    if request.ckpt_path is None:
        return Start(), request.settings()
    if request.ckpt_path != "last":
        return _resumed(request, local_path(request.ckpt_path) or request.ckpt_path, None)
    folder = run_folders.last_run(_root(request.asked), partial(request.settings, compares=True))
    path = folder / "checkpoints" / "last.ckpt"
    if path.exists():
        return _resumed(request, path, folder)
    if (folder / "metrics.json").exists():
        raise FileNotFoundError(f"{folder} has finished and has no last.ckpt. Leave out --ckpt_path to start anew.")
    log.info("%s stopped before its first checkpoint, so it starts from step 0.", folder)
    return Start(folder), request.settings(read_config(folder / "config.yaml"))


def require_same_model(start: Start, model: MWGraDModule) -> None:
    if start.checkpoint is None:
        return
    # The model comes from the settings. What the checkpoint names is only compared with it, and needs no trust.
    stored = start.checkpoint["recipe"]
    asked = confined_recipe(vetted({"model": model.spec, "subclass": model.subclass_spec}, trust=False))
    for key in (key for key in asked if key in stored):
        for change in run_folders.differences(stored[key], asked[key], "model"):
            raise ValueError(f"{start.path} is of another model: {change}. Resume with its run's config.yaml.")
    load_state(model, start.checkpoint)


def _resumed(request: Request, path: Path | str, folder: Path | None) -> tuple[Start, Settings]:
    checkpoint = checkpoint_format.read(path)
    if "optimizer_states" not in checkpoint:
        raise ValueError(f"{path} holds weights only, so training cannot resume from it. Use a run's last.ckpt.")
    log.info("Resuming from step %d of %s", checkpoint["global_step"], path)
    settings = request.settings(checkpoint["recipe"] | checkpoint.get("run", {}), checkpoint)
    # From any other file the run branches off, and must not overwrite what came after it.
    if folder is None and isinstance(path, Path) and path.name == "last.ckpt":
        run = path.resolve().parent.parent
        folder = run if _is_run_of(run, settings) else None
    start = Start(folder, path, checkpoint)
    config = _config_beside(start) if folder is None else read_config(folder / "config.yaml")
    saved = (config or {}).get("trainer") or {}
    if settings["trainer"]["precision"] is None:
        settings["trainer"]["precision"] = saved.get("precision")
    if folder is not None:
        if settings["trainer"]["devices"] in AUTOMATIC_DEVICES:
            saved["devices"] = settings["trainer"]["devices"]  # it held the number that this came to
        for change in run_folders.differences(saved, settings["trainer"], "trainer"):
            log.info("Changed: %s", change)
    return start, settings


def _is_run_of(folder: Path, settings: Settings) -> bool:
    """Whether `folder` is a run under this root, on the same data."""
    if folder.parent.parent != _root(settings).resolve() or not (folder / "config.yaml").is_file():
        return False
    return not any(run_folders.differences(read_config(folder / "config.yaml").get("data"), settings["data"], "data"))


def _root(settings: Settings) -> Path:
    return Path(settings["trainer"]["default_root_dir"] or ".").expanduser()
