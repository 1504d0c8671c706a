"""The checkpoint format: Lightning's dictionary, plus `format_version` and, under `recipe`, what to build."""

import io
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from mtl_mwgrad.checkpoints.argument_types import confined_recipe
from mtl_mwgrad.checkpoints.data_settings import data_spec, is_small
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from mtl_mwgrad.checkpoints.formats.upgrading import upgrade
from mtl_mwgrad.checkpoints.specs import hyperparameters
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.files import open_for_reading, replacing


def add_specs(checkpoint: dict[str, Any], specs: dict[str, Any], datamodule: Any) -> None:
    """Record all that is needed to rebuild the model and its data."""
    _drop_functions(checkpoint)
    checkpoint |= {"format_version": FORMAT_VERSION, "recipe": specs | {"data": data_spec(datamodule)}}
    # Lightning's own records hold the arguments themselves, which may be rows, or objects that no safe reader opens.
    if isinstance(stored := checkpoint.get(key := "datamodule_hyper_parameters"), dict):
        checkpoint[key] = {name: value for name, value in stored.items() if is_small(value) and _is_plain(value)}
    if isinstance(stored := checkpoint.get(key := "hyper_parameters"), dict):
        checkpoint[key] = hyperparameters(specs["model"]) | {
            k: value for k, value in stored.items() if _is_plain(value)
        }


def write(checkpoint: dict[str, Any], path: Path) -> None:
    _drop_functions(checkpoint)
    torch.save(checkpoint, buffer := io.BytesIO())
    with replacing(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def read(path: str | os.PathLike[str], trust: bool = False) -> dict[str, Any]:
    """Read the checkpoint at a path or an fsspec URL as data, and `admit` it.

    No object is unpickled, and nothing that it names is imported.
    """
    with _opened(path) as file, warnings.catch_warnings():
        _require_crcs(file, path)
        file.seek(0)
        warnings.simplefilter("ignore")
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError(
                f"{path} is not an mtl-mwgrad checkpoint: it holds something other than tensors and plain "
                "data, so it was not opened. Use a file from a run's checkpoints/ folder."
            ) from None
        except Exception:  # a damaged archive raises nearly anything
            raise _damaged(path) from None
    checkpoint = dict(dict.items(checkpoint)) if isinstance(checkpoint, dict) else {}
    version = checkpoint.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}; this release reads up to {FORMAT_VERSION}. Upgrade mtl-mwgrad.")
    if version not in range(1, FORMAT_VERSION + 1) or not _is_complete(checkpoint):
        raise ValueError(f"{path} is not an mtl-mwgrad checkpoint. Use a file from a run's checkpoints/ folder.")
    admit(checkpoint, trust)
    return checkpoint


def require_intact(path: str | os.PathLike[str]) -> None:
    """Check a file that Lightning has read. A user's `CheckpointIO` may have read it from where no file is."""
    try:
        file = _opened(path)
    except (FileNotFoundError, ValueError):  # the latter for a scheme that fsspec does not know
        return
    with file:
        _require_crcs(file, path)


def _opened(path: str | os.PathLike[str]) -> BinaryIO:
    try:
        return open_for_reading(path)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise FileNotFoundError(f"There is no checkpoint at {path}. A run's are in its checkpoints/ folder.") from None


def _require_crcs(file: BinaryIO, path: str | os.PathLike[str]) -> None:
    """Refuse an archive that fails its own CRCs, which torch does not check. Any other file is left to its reader."""
    try:
        if not zipfile.is_zipfile(file):
            return
        with zipfile.ZipFile(file) as archive:
            has_crcs = any(entry.CRC for entry in archive.infolist())  # torch can be told to write none
            is_intact = not has_crcs or archive.testzip() is None
    except Exception:  # a damaged archive raises nearly anything
        is_intact = False
    if not is_intact:
        raise _damaged(path)


def admit(checkpoint: dict[str, Any], trust: bool = False) -> None:
    """The door for every checkpoint, whoever read the file. In place, it is vetted and brought to today's format."""
    getattr(checkpoint, "__dict__", {}).clear()  # a file can replace the methods of an OrderedDict
    for key in ("recipe", "run"):
        if key in checkpoint:
            plain = vetted(checkpoint[key], trust)
            checkpoint[key] = confined_recipe(plain) if isinstance(plain, dict) and not trust else plain
    upgrade(checkpoint)


def _is_plain(value: Any) -> bool:
    if type(value) in (dict, list, tuple):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str, torch.Tensor)


def _damaged(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(f"{path} is cut off, damaged or no checkpoint. Copy it again, or use another.")


def _drop_functions(checkpoint: dict[str, Any]) -> None:
    """Older torch stores a method in the state of SWA's schedule, which no safe reader opens. It is made anew."""
    of_callbacks = (
        state.get("scheduler_state") for state in checkpoint.get("callbacks", {}).values() if isinstance(state, dict)
    )
    for state in filter(None, [*checkpoint.get("lr_schedulers", []), *of_callbacks]):
        for key in [key for key, value in state.items() if callable(value)]:
            del state[key]


def _is_complete(checkpoint: dict[str, Any]) -> bool:
    specs, state = checkpoint.get("recipe"), checkpoint.get("state_dict")
    if not (isinstance(specs, dict) and {"model", "encoder", "data", "seed"} <= set(specs)):
        return False
    has_weights = isinstance(state, dict) and isinstance(state.get("flow.weights"), torch.Tensor)
    match specs.get("subclass"):
        case None | {"class_path": str(), "init_args": dict()}:
            pass
        case _:
            return False
    return has_weights and isinstance(specs["model"], dict) and isinstance(specs["data"], dict | None)
