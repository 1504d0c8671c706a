"""A run's folder: making a new one, and finding one again."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import yaml

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from mtl_mwgrad.cli.runs import slurm
from mtl_mwgrad.cli.runs.differences import differences
from mtl_mwgrad.cli.settings.config_files import Settings, read_config
from mtl_mwgrad.files import local_path, require_local, unwritable, write_text


def new_folder(root: Path, name: str) -> Path:
    """`root/name/version_N`. Making the folder claims it, so two runs that start together get one each."""
    parent = root / name
    try:
        parent.mkdir(parents=True, exist_ok=True)
        numbers = [path.name.removeprefix("version_") for path in parent.glob("version_*")]
        version = max((int(number) + 1 for number in numbers if number.isdecimal()), default=0)
        while not _claim(parent / f"version_{version}"):
            version += 1
    except OSError as error:
        raise unwritable(parent, error) from error
    return parent / f"version_{version}"


def _claim(folder: Path) -> bool:
    try:
        folder.mkdir()
    except FileExistsError:
        return False
    return True


def last_checkpoint(folder: Path) -> Path:
    return folder / "checkpoints" / "last.ckpt"


def save_settings(folder: Path, settings: Settings) -> None:
    write_text(folder / "config.yaml", as_yaml(settings))


def as_yaml(settings: Settings) -> str:
    return yaml.safe_dump({**settings, "format_version": FORMAT_VERSION}, sort_keys=False, allow_unicode=True)


def runs_under(root: Path) -> list[Path]:
    """The runs' folders, with the one last started or resumed first. A requeued job's own come before all others."""
    require_local(root)
    configs = sorted(root.glob("*/version_*/config.yaml"), key=lambda path: path.stat().st_mtime_ns, reverse=True)
    if not configs:
        raise FileNotFoundError(
            f"There is no run to resume under {root}. Set --trainer.default_root_dir to where it is, or leave "
            "out --ckpt_path to start one."
        )
    return sorted((config.parent for config in configs), key=slurm.belongs_to_job, reverse=True)


def last_run(root: Path, continuing: Callable[..., Settings]) -> Path:
    """The newest run under `root` that has the command's model, data, seed and `init_from`.

    Args:
        root: The folder that holds all runs.
        continuing: Takes a run's settings, and optionally its checkpoint. It returns the settings that the command
            would have if it continued that run.
    """
    runs = runs_under(root)
    likeness = {}
    changes = {}
    for folder in runs:
        saved = read_config(folder / "config.yaml")
        try:
            settings = continuing(saved)
        except ValueError:  # Data that a new run refuses may still be read as this run's checkpoint says.
            if not last_checkpoint(folder).exists():
                raise
            settings = continuing(saved, checkpoint_format.read(last_checkpoint(folder)))
        changes[folder] = _changes(saved, settings)
        if not changes[folder]:
            likeness[folder] = (slurm.belongs_to_job(folder), *_likeness(saved, settings))
    if likeness:
        return max(likeness, key=lambda folder: likeness[folder])
    raise ValueError(
        f"No run under {root} has these settings: in the newest, {runs[0]}, {changes[runs[0]][0]}. Repeat its "
        "command, or give `--ckpt_path last` without --config."
    )


def _changes(saved: Settings, settings: Settings) -> list[str]:
    """What makes the `settings` another run's. They may leave out `init_from`, and may leave the seed to chance."""
    keys = ["model", "data"]
    if settings["seed_everything"] is not True:
        keys.append("seed_everything")
    changes = [change for key in keys for change in differences(saved.get(key), settings[key], key)]
    if _origin(settings) is not None:
        changes += differences(_origin(saved), _origin(settings), "init_from")
    return changes


def _likeness(saved: Settings, settings: Settings) -> tuple[bool, ...]:
    """Which of the settings that may change are the same, the most telling first. It breaks ties between runs."""
    then = batching(saved)
    now = batching(settings)
    known = then.keys() & now.keys()
    return (
        _origin(saved) == _origin(settings),
        data_arguments(saved).get("root") == data_arguments(settings).get("root"),
        math.prod(then[factor] for factor in known) == math.prod(now[factor] for factor in known),
        then.get("batch_size") == now.get("batch_size"),
    )


def _origin(settings: Settings) -> str | None:
    location = settings.get("init_from")
    if not location:
        return None
    path = local_path(location)
    return location if path is None else os.path.abspath(path)


def batching(settings: Settings) -> dict[str, int]:
    """Those factors of the combined batch that the settings alone tell: `accumulation`, `batch_size` and `devices`."""
    trainer = settings.get("trainer") or {}
    known = {"accumulation": trainer.get("accumulate_grad_batches", 1)}
    batch_size = data_arguments(settings).get("batch_size")
    if isinstance(batch_size, int):
        known["batch_size"] = batch_size
    devices = trainer.get("devices")
    count = len(devices) if isinstance(devices, list) else devices
    if str(count).isdecimal():
        known["devices"] = int(str(count)) * trainer.get("num_nodes", 1)
    return known
