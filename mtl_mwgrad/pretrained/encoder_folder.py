"""What an encoder's folder holds, and the fingerprint by which a model knows those files again."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from mtl_mwgrad.hashing import digest, file_digest
from mtl_mwgrad.pretrained.sentence_modules import SentenceModules

#: The patterns of an encoder's files. Each tuple lists alternatives, with the preferred one first.
WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")
VOCABULARIES = ("tokenizer.json", "vocab.*", "*.model")


def weights_in(folder: Path) -> list[Path]:
    return _first_found(folder, WEIGHTS)


def has_vocabulary(folder: Path) -> bool:
    return bool(_first_found(folder, VOCABULARIES))


def has_model(folder: Path) -> bool:
    """Whether the folder has a configuration and weights. If those come in shards, it must have them all."""
    weights = weights_in(folder)
    if not weights or not (folder / "config.json").is_file():
        return False
    shards = re.search(r"-of-(\d+)", weights[0].name)
    return shards is None or (len(weights) >= int(shards[1]) and any(folder.glob("*.index.json")))


def identify(folder: Path, recorded: str | None) -> tuple[str, SentenceModules]:
    """The folder's fingerprint, and the sentence modules that it covers.

    A model that has `recorded` the fingerprint without the modules was trained on the tokens' mean, and keeps that.
    """
    files = [
        *weights_in(folder),
        *_first_found(folder, VOCABULARIES),
        folder / "config.json",
        *folder.glob("tokenizer_config.json"),
    ]
    without_modules = _fingerprint(files)
    modules = SentenceModules() if without_modules == recorded else SentenceModules.of(folder)
    if modules == SentenceModules():
        return without_modules, modules
    for subfolder, _ in modules.dense:
        files += weights_in(folder / subfolder)
    return _fingerprint(files, settings=json.dumps(modules)), modules


def has_fingerprint(folder: Path | None, fingerprint: str | None) -> bool:
    """Whether there is a folder, and it holds the encoder of this fingerprint."""
    if folder is None or fingerprint is None or not has_model(folder):
        return False
    return identify(folder, fingerprint)[0] == fingerprint


def _first_found(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """The files of the first pattern that matches any."""
    for pattern in patterns:
        files = sorted(folder.glob(pattern))
        if files:
            return files
    return []


def _fingerprint(files: list[Path], settings: str = "") -> str:
    return digest([*map(file_digest, files), settings.encode()]).hex()[:16]
