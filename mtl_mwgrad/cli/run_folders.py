"""A run's folder: making a new one, and finding one again."""

from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from mtl_mwgrad.cli.config_files import read_config
from mtl_mwgrad.files import unwritable, write_text

#: Settings that may change on resuming, because they do not change what is computed.
_INCIDENTAL = ("data.init_args.root", "data.init_args.num_workers")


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
    return yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True)


def runs_under(root: Path) -> list[Path]:
    """The folders of the runs under `root`, the one last started or resumed first."""
    configs = sorted(root.glob("*/version_*/config.yaml"), key=lambda path: path.stat().st_mtime_ns, reverse=True)
    if not configs:
        raise FileNotFoundError(
            f"There is no run to resume under {root}. Set --trainer.default_root_dir to where it is, or leave "
            "out --ckpt_path to start one."
        )
    return [config.parent for config in configs]


def last_run(root: Path, settings: Mapping[str, Any]) -> Path:
    """The newest run with the model, data and seed of `settings`."""
    runs = runs_under(root)
    keys = ["model", "data"] + ([] if settings["seed_everything"] is True else ["seed_everything"])
    changes: list[str] = []
    for folder in runs:
        saved = read_config(folder / "config.yaml")
        own = list(differences({key: saved.get(key) for key in keys}, {key: settings[key] for key in keys}))
        if not own:
            return folder
        changes = changes or own
    raise ValueError(
        f"No run under {root} has these settings: in the newest, {runs[0]}, {changes[0]}. Repeat its command, "
        "or give `--ckpt_path last` without --config."
    )


def differences(then: Any, now: Any, key: str = "") -> Iterator[str]:
    """A phrase for each setting that changed. One that only one side has is left out: releases add settings."""
    if isinstance(then, Mapping) and isinstance(now, Mapping):
        if key.endswith(("tasks", "targets")) and list(then) != list(now):
            yield f"{key} was {list(then)}, not {list(now)}"
        for name in (name for name in then if name in now):
            yield from differences(then[name], now[name], f"{key}.{name}".lstrip("."))
    elif then != now and key not in _INCIDENTAL:
        yield f"{key.replace('.init_args', '')} was {then}, not {now}"
