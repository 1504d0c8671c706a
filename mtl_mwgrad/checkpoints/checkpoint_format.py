"""The checkpoint format: Lightning's dictionary, plus `format_version` and, under `recipe`, what to build."""

import io
import os
import pickle
import warnings
import zipfile
from typing import Any, BinaryIO

import torch
from lightning.pytorch import LightningDataModule

from mtl_mwgrad.checkpoints import Checkpoint, Spec
from mtl_mwgrad.checkpoints.argument_types import confined_recipe
from mtl_mwgrad.checkpoints.data_settings import data_spec, is_small
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from mtl_mwgrad.checkpoints.formats.upgrading import upgrade
from mtl_mwgrad.checkpoints.specs import hyperparameters
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.files import open_for_reading, write_bytes


def add_specs(checkpoint: Checkpoint, recipe: dict[str, Spec], datamodule: LightningDataModule | None) -> None:
    """Record all that is needed to rebuild the model and its data, and leave out what no safe reader opens."""
    _drop_functions(checkpoint)
    checkpoint["format_version"] = FORMAT_VERSION
    checkpoint["recipe"] = recipe | {"data": data_spec(datamodule)}
    # Lightning's own records hold the arguments themselves, which may be a whole data set, or any object.
    of_data = checkpoint.get("datamodule_hyper_parameters")
    if isinstance(of_data, dict):
        kept = {name: value for name, value in of_data.items() if is_small(value) and _is_plain(value)}
        checkpoint["datamodule_hyper_parameters"] = kept
    of_model = checkpoint.get("hyper_parameters")
    if isinstance(of_model, dict):
        kept = {name: value for name, value in of_model.items() if _is_plain(value)}
        checkpoint["hyper_parameters"] = hyperparameters(recipe["model"]) | kept


def write(checkpoint: Checkpoint, path: str | os.PathLike[str]) -> None:
    """Write it to a path or a URL. A failure leaves the earlier file there whole."""
    _drop_functions(checkpoint)
    buffer = io.BytesIO()  # writing to a file itself, torch would hide a full disk behind an error of its own
    torch.save(checkpoint, buffer)
    write_bytes(path, buffer.getvalue())


def read(path: str | os.PathLike[str], trust: bool = False) -> Checkpoint:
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
    # `dict.items`, because a file can replace the methods of an OrderedDict.
    checkpoint = dict(dict.items(checkpoint)) if isinstance(checkpoint, dict) else {}
    version = checkpoint.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}; this release reads up to {FORMAT_VERSION}. Upgrade mtl-mwgrad.")
    if version not in range(1, FORMAT_VERSION + 1) or not _is_complete(checkpoint):
        raise ValueError(f"{path} is not an mtl-mwgrad checkpoint. Use a file from a run's checkpoints/ folder.")
    admit(checkpoint, trust)
    return checkpoint


def require_intact(path: str | os.PathLike[str]) -> None:
    """Check a file that Lightning has read. With a user's own `CheckpointIO` there may be no file to check."""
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


def admit(checkpoint: Checkpoint, trust: bool = False) -> None:
    """Vet a checkpoint and bring it to today's format, in place. Every checkpoint passes here, whoever read it."""
    getattr(checkpoint, "__dict__", {}).clear()  # a file can replace the methods of an OrderedDict
    for key in ("recipe", "run"):
        if key not in checkpoint:
            continue
        checkpoint[key] = vetted(checkpoint[key], trust)
        if isinstance(checkpoint[key], dict) and not trust:
            checkpoint[key] = confined_recipe(checkpoint[key])
    upgrade(checkpoint)


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return all(map(_is_plain, value.items()))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str, torch.Tensor)


def _damaged(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(f"{path} is cut off, damaged or no checkpoint. Copy it again, or use another.")


def _drop_functions(checkpoint: Checkpoint) -> None:
    """Older torch stores a method in the state of SWA's schedule, which no safe reader opens. It is made anew."""
    schedules = list(checkpoint.get("lr_schedulers", []))
    for of_callback in checkpoint.get("callbacks", {}).values():
        if isinstance(of_callback, dict):
            schedules.append(of_callback.get("scheduler_state"))
    for state in filter(None, schedules):
        for key, value in list(state.items()):
            if callable(value):
                del state[key]


def _is_complete(checkpoint: Checkpoint) -> bool:
    match checkpoint:
        case {
            "recipe": {"model": dict(), "encoder": _, "data": dict() | None, "seed": _},
            "state_dict": {"flow.weights": torch.Tensor()},
        }:
            return _is_subclass_spec(checkpoint["recipe"].get("subclass"))
    return False


def _is_subclass_spec(spec: Spec) -> bool:
    match spec:
        case None | {"class_path": str(), "init_args": dict()}:
            return True
    return False
