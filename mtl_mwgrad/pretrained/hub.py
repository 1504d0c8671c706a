"""Finding a pretrained encoder by its name, and checking that its files are those that a model has recorded."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad.pretrained import hub_download
from mtl_mwgrad.pretrained.encoder_folder import has_fingerprint, has_model, identify
from mtl_mwgrad.pretrained.sentence_modules import SentenceModules

_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*(@[\w.-]+)?")


class EncoderFiles(NamedTuple):
    """An encoder that has been found on this machine."""

    folder: Path
    #: What finds these files again: an absolute path, or a hub name with its commit.
    name: str
    #: A hash of the weights, the configuration and the vocabulary, and of the `modules` unless they are the defaults.
    fingerprint: str
    modules: SentenceModules = SentenceModules()


class OtherEncoder(ValueError):
    """The files are not those that a model has recorded."""


def encoder_files(name: str, fingerprint: str | None = None, is_for_text: bool = False) -> EncoderFiles:
    """Find an encoder, and download it if this machine lacks it.

    Args:
        name: A folder, or a name on the Hugging Face hub, which may be followed by `@` and a branch or commit.
        fingerprint: What a model recorded of its encoder. Any other files are refused.
        is_for_text: Whether a copy in the hub's cache needs a tokeniser and its sentence modules to be whole.
    """
    if _HUB_NAME.fullmatch(name) and not os.path.isdir(name):
        folder, full_name = _find_by_hub_name(name, fingerprint, is_for_text)
    else:
        folder = _find_by_path(name, fingerprint)
        full_name = os.path.abspath(folder)
    if not has_model(folder):
        raise ValueError(
            f"The encoder {name} lacks config.json, or its weights (model.safetensors or pytorch_model.bin). Use a "
            "folder that transformers' save_pretrained or timm's save_for_hf wrote."
        )
    found, modules = identify(folder, fingerprint)
    if fingerprint is not None and found != fingerprint:
        raise OtherEncoder(
            f"The model was trained with another encoder than the one that is now at {name} (fingerprint "
            f"{fingerprint}, and now {found}). Restore those files, or train anew."
        )
    return EncoderFiles(folder, full_name, found, modules)


def short_name(name: str) -> str:
    """The name without the commit that follows a hub name."""
    return name.partition("@")[0] if _HUB_NAME.fullmatch(name) else name


def _find_by_hub_name(name: str, fingerprint: str | None, is_for_text: bool) -> tuple[Path, str]:
    """The folder, and the name with its commit."""
    repository, _, revision = name.partition("@")
    folder = hub_download.cached(repository, revision or None)
    is_recorded = has_fingerprint(folder, fingerprint)
    if not is_recorded and has_fingerprint(_local_copy(name), fingerprint):
        return _local_copy(name), name
    if folder is None:
        folder = hub_download.download(repository, revision or None)
    elif is_for_text and not is_recorded:
        hub_download.complete_for_text(repository, folder)
    return folder, f"{repository}@{folder.name}"


def _find_by_path(name: str, fingerprint: str | None) -> Path:
    folder = Path(os.path.expanduser(name))
    if folder.is_dir():
        return folder
    copy = _local_copy(name)
    if has_fingerprint(copy, fingerprint):
        return copy
    cure = f"Put a copy of it there, or in the working directory as {copy}" if fingerprint else "Correct the path"
    raise FileNotFoundError(f"There is no encoder's folder at {name}. {cure}.")


def _local_copy(name: str) -> Path:
    """Where a machine without a network, or without the recorded path, may have a copy: in the working directory."""
    return Path(Path(short_name(name)).name)
