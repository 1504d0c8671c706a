"""A run's folder: making a new one, and finding one again."""

import inspect
import math
import os
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from mtl_mwgrad.checkpoints import checkpoint_format
from mtl_mwgrad.checkpoints.data_settings import data_arguments
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from mtl_mwgrad.checkpoints.specs import describe, resolve
from mtl_mwgrad.cli.runs import slurm
from mtl_mwgrad.cli.settings.config_files import read_config
from mtl_mwgrad.files import local_path, require_local, unwritable, write_text

#: Data settings that may change on resuming, because they do not change what is computed.
INCIDENTAL = ("root", "num_workers")
#: The batch size may too, against the devices. Whether their product stays is checked once the loaders exist.
_MAY_CHANGE = [f"data.{name}" for name in (*INCIDENTAL, "batch_size")]
_SPEC_KEYS = {"class_path", "init_args", "dict_kwargs", "factory"}
#: The settings that are the arguments of a class which they do not name.
_SECTIONS = {"model": "mtl_mwgrad.MWGraDModule", "trainer": "lightning.pytorch.Trainer"}


def new_folder(root: Path, name: str) -> Path:
    """`root/name/version_N`. Making the folder claims it, so two runs that start together get one each."""
    try:
        (root / name).mkdir(parents=True, exist_ok=True)
        versions = [path.name.removeprefix("version_") for path in (root / name).glob("version_*")]
        for version in count(max((int(v) + 1 for v in versions if v.isdecimal()), default=0)):
            try:
                (folder := root / name / f"version_{version}").mkdir()
            except FileExistsError:
                continue
            break
    except OSError as error:
        raise unwritable(root / name, error) from error
    return folder


def save_settings(folder: Path, settings: Mapping[str, Any]) -> None:
    write_text(folder / "config.yaml", as_yaml(settings))


def as_yaml(settings: Mapping[str, Any]) -> str:
    return yaml.safe_dump({**settings, "format_version": FORMAT_VERSION}, sort_keys=False, allow_unicode=True)


def runs_under(root: Path) -> list[Path]:
    """The folders of the runs under `root`, the one last started or resumed first. A requeued job's own lead."""
    require_local(root)
    configs = sorted(root.glob("*/version_*/config.yaml"), key=lambda path: path.stat().st_mtime_ns, reverse=True)
    if not configs:
        raise FileNotFoundError(
            f"There is no run to resume under {root}. Set --trainer.default_root_dir to where it is, or leave "
            "out --ckpt_path to start one."
        )
    return sorted((config.parent for config in configs), key=slurm.belongs_to_job, reverse=True)


def last_run(root: Path, continuing: Callable[..., Mapping[str, Any]]) -> Path:
    """The newest run with the model, data, seed and `init_from` that the command would have in `continuing` it.

    A command may leave out `init_from`, though a run without one then comes first. Root and batch break ties.
    """
    runs = runs_under(root)
    changes: list[str] = []
    matches: dict[Path, tuple[bool, ...]] = {}
    for folder in runs:
        saved = read_config(folder / "config.yaml")
        try:
            settings = continuing(saved)
        except ValueError:  # data that a new run refuses may still be read as this run's checkpoint says
            if not (path := folder / "checkpoints" / "last.ckpt").exists():
                raise
            settings = continuing(saved, checkpoint_format.read(path))
        keys = ["model", "data"] + ([] if settings["seed_everything"] is True else ["seed_everything"])
        changed = list(differences({key: saved.get(key) for key in keys}, {key: settings[key] for key in keys}))
        then, now = _origin(saved), _origin(settings)
        changed += differences(then, now or then, "init_from")
        if not changed:
            same_batches = _same_batches(batching(saved), batching(settings))
            same_root = data_arguments(saved).get("root") == data_arguments(settings).get("root")
            matches[folder] = (slurm.belongs_to_job(folder), then == now, same_root, *same_batches)
        changes = changes or changed
    if matches:
        return max(matches, key=matches.__getitem__)
    raise ValueError(
        f"No run under {root} has these settings: in the newest, {runs[0]}, {changes[0]}. Repeat its command, "
        "or give `--ckpt_path last` without --config."
    )


def _origin(settings: Mapping[str, Any]) -> str | None:
    if not (location := settings.get("init_from")):
        return None
    path = local_path(location)
    return location if path is None else os.path.abspath(path)


def batching(settings: Mapping[str, Any]) -> dict[str, int]:
    """What the settings alone say of the combined batch."""
    trainer, data = settings.get("trainer") or {}, data_arguments(settings)
    known = {"accumulation": trainer.get("accumulate_grad_batches", 1)}
    if isinstance(data.get("batch_size"), int):
        known["batch_size"] = data["batch_size"]
    devices = trainer.get("devices")
    if (number := str(len(devices) if isinstance(devices, list) else devices)).isdecimal():
        known["devices"] = int(number) * trainer.get("num_nodes", 1)
    return known


def _same_batches(then: dict[str, int], now: dict[str, int]) -> tuple[bool, bool]:
    """Whether the combined batch is the same as far as both tell, and whether a device's is."""
    first, second = (math.prod(side[key] for key in then.keys() & now.keys()) for side in (then, now))
    return first == second, then.get("batch_size") == now.get("batch_size")


def differences(then: Any, now: Any, key: str = "") -> Iterator[str]:
    """A phrase for each setting that changed. `now` must be the user's own: the classes that it names are imported."""
    if any(
        isinstance(side, Mapping) and isinstance(side.get("unsaved"), str) and len(side) == 1 for side in (then, now)
    ):
        return  # a checkpoint could not describe it
    if isinstance(then, Mapping) and isinstance(now, Mapping):
        owner = _SECTIONS.get(key)
        if all("class_path" in side and side.keys() <= _SPEC_KEYS for side in (then, now)):
            if then["class_path"] != (owner := now["class_path"]):
                yield from differences(then["class_path"], owner, f"{key}.class_path")
                return
            then, now = ((side.get("init_args") or {}) | (side.get("dict_kwargs") or {}) for side in (then, now))
        elif key.endswith(("tasks", "targets")) and list(then) != list(now):
            yield f"{key} was {list(then)}, not {list(now)}"
        # Releases add arguments, so one that a side lacks has its default there.
        defaults = _defaults(owner) if owner and then.keys() != now.keys() else {}
        for name in {**then, **now}:
            first, second = (side.get(name, defaults.get(name, "not given")) for side in (then, now))
            if name in then or (first, second) != (None, []):  # a recipe records that it found no `log_targets`
                yield from differences(first, second, f"{key}.{name}".lstrip("."))
    elif then != now and key not in _MAY_CHANGE:
        yield f"{key} was {then}, not {now}"


def _defaults(class_path: str) -> dict[str, Any]:
    """Those of base classes too, to which a subclass may pass on its keywords."""
    target = resolve(class_path.rpartition(" ")[2])  # without the mark that the trust check may have put in front
    functions = (
        [vars(base).get("__init__") for base in reversed(target.__mro__)] if inspect.isclass(target) else [target]
    )
    parameters = (p for function in filter(None, functions) for p in inspect.signature(function).parameters.values())
    return {p.name: describe(p.default) for p in parameters if p.default is not p.empty}
