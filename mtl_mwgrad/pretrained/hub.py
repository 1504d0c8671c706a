"""The files of a pretrained encoder: where they are, downloading them, and whether they are the ones that are meant."""

import hashlib
import json
import logging
import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad import downloads
from mtl_mwgrad.pretrained.sentence_modules import SentenceModules, listed_modules

log = logging.getLogger(__name__)

_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*(@[\w.-]+)?")
#: Each tuple lists alternatives, the preferred one first. No code is among them, so none is ever downloaded.
_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")
_VOCABULARIES = ("tokenizer.json", "vocab.*", "*.model")
#: A text encoder may well have none of these. The hub's cache notes that, once it has been asked for them.
_OPTIONAL = ("tokenizer_config.json", "modules.json", "config_sentence_transformers.json")
_SMALL_FILES = ["config.json", "*.index.json", "special_tokens_map.json", "added_tokens.json", "merges.txt", *_OPTIONAL]


class EncoderFiles(NamedTuple):
    folder: Path
    #: What finds these files again: an absolute path, or a hub name with its commit.
    name: str
    #: A hash of the weights, the configuration and the vocabulary, and of the `modules` unless they are plain.
    fingerprint: str
    modules: SentenceModules = SentenceModules()


class OtherEncoder(ValueError):
    """The files are not those that a model has recorded."""


def encoder_files(name: str, fingerprint: str | None = None, is_for_text: bool = False) -> EncoderFiles:
    """Find an encoder, and download it if this machine lacks it.

    Args:
        name: A folder, or a name on the Hugging Face hub. `@` and a branch or commit may follow that.
        fingerprint: What a model recorded of its encoder. Any other files are refused.
        is_for_text: Whether a copy in the hub's cache needs a tokeniser and its sentence modules to be whole.
    """
    folder, repository = Path(os.path.expanduser(name)), short_name(name)
    is_on_hub = not folder.is_dir() and bool(_HUB_NAME.fullmatch(name))
    cached = _cached(name) if is_on_hub else None
    copy = Path(Path(repository).name)
    if fingerprint and not folder.is_dir() and not _is_it(cached, fingerprint) and _is_it(copy, fingerprint):
        folder = copy  # for a machine without a network, or without the model's own path
    elif is_on_hub:
        folder = cached or _downloaded(name)
        if cached and is_for_text and not _is_it(cached, fingerprint):
            _complete(repository, cached)
        name = f"{repository}@{folder.name}"
    elif not folder.is_dir():
        cure = f"Put a copy of it there, or in the working directory as {copy}" if fingerprint else "Correct the path"
        raise FileNotFoundError(f"There is no encoder's folder at {name}. {cure}.")
    if not _has_model(folder):
        raise ValueError(
            f"The encoder {name} lacks config.json, or its weights (model.safetensors or pytorch_model.bin). Use a "
            "folder that transformers' save_pretrained or timm's save_for_hf wrote."
        )
    files = EncoderFiles(folder, name if is_on_hub else os.path.abspath(folder), *_identity(folder, fingerprint))
    if fingerprint not in (None, files.fingerprint):
        raise OtherEncoder(
            f"The model was trained with another encoder than the one that is now at {name} (fingerprint "
            f"{fingerprint}, and now {files.fingerprint}). Restore those files, or train anew."
        )
    return files


def short_name(name: str) -> str:
    """Without the commit that follows a hub name."""
    return name.partition("@")[0] if _HUB_NAME.fullmatch(name) else name


def has_vocabulary(folder: Path) -> bool:
    return bool(_first_found(folder, _VOCABULARIES))


def weights_in(folder: Path) -> list[Path]:
    return _first_found(folder, _WEIGHTS)


def _is_it(folder: Path | None, fingerprint: str | None) -> bool:
    return bool(folder and fingerprint and _has_model(folder) and _identity(folder, fingerprint)[0] == fingerprint)


def _identity(folder: Path, recorded: str | None) -> tuple[str, SentenceModules]:
    """A model that has `recorded` the fingerprint without the modules was trained on the mean, and keeps it."""
    files = [*weights_in(folder), *_first_found(folder, _VOCABULARIES), folder / "config.json"]
    plain = _fingerprint(files := [*files, *folder.glob("tokenizer_config.json")])
    if plain == recorded or (modules := SentenceModules.of(folder)) == SentenceModules():
        return plain, SentenceModules()
    files += (file for path, _ in modules.dense for file in weights_in(folder / path))
    return _fingerprint(files, json.dumps(modules)), modules


def _cached(name: str) -> Path | None:
    """The hub's copy on this machine, which needs no network."""
    from huggingface_hub import try_to_load_from_cache

    repository, _, revision = name.partition("@")
    config = try_to_load_from_cache(repository, "config.json", revision=revision or None)
    return Path(config).parent if isinstance(config, str) and _has_model(Path(config).parent) else None


def _complete(repository: str, folder: Path) -> None:
    """The hub's cache holds single files, and another program may have asked for some of them only."""
    from huggingface_hub import constants, try_to_load_from_cache

    name, has_tokeniser = f"{repository}@{folder.name}", has_vocabulary(folder)
    if not has_tokeniser or _lacking_modules(folder):
        _downloaded(name, has_tokeniser)
    elif unknown := [f for f in _OPTIONAL if try_to_load_from_cache(repository, f, revision=folder.name) is None]:
        with suppress(OSError):
            if not constants.HF_HUB_OFFLINE:
                _downloaded(name, has_tokeniser)
                return
        log.warning("The cache lacks the %s of %s, if it has any. Run once with a network.", ", ".join(unknown), name)


def _lacking_modules(folder: Path) -> list[str]:
    """The subfolders."""
    is_whole = {"Pooling": lambda path: (path / "config.json").is_file(), "Dense": _has_model}
    return [path for kind, path in listed_modules(folder) if kind in is_whole and not is_whole[kind](folder / path)]


def _downloaded(name: str, keeps_vocabulary: bool = False) -> Path:
    """A further form of the vocabulary would change the fingerprint that a model may have recorded."""
    from huggingface_hub import hf_hub_download, snapshot_download
    from huggingface_hub.errors import GatedRepoError

    repository, _, revision = name.partition("@")
    downloads.announce(f"the encoder {repository} from huggingface.co (once; it holds weights, and no code)")
    try:
        # The weights come last, so that a download that was cut short is never taken for a whole one.
        patterns = [*_SMALL_FILES, *(() if keeps_vocabulary else _VOCABULARIES)]
        folder = Path(snapshot_download(repository, revision=revision or None, allow_patterns=patterns))
        for pattern in _WEIGHTS:
            wanted = [f"{path}/{file}" for path in _lacking_modules(folder) for file in ("config.json", pattern)]
            if wanted := wanted if _has_model(folder) else [*wanted, pattern]:
                snapshot_download(repository, revision=folder.name, allow_patterns=wanted)
        for file in (file for file in _OPTIONAL if has_vocabulary(folder) and not (folder / file).exists()):
            with suppress(Exception):
                hf_hub_download(repository, file, revision=folder.name)
    except Exception as error:  # the client's errors differ from version to version, and share no base
        if isinstance(error, GatedRepoError) or isinstance(error.__cause__, GatedRepoError):
            raise OSError(
                f"The encoder {repository} is gated. Accept its terms at huggingface.co/{repository}, and log in with "
                "`hf auth login` or set HF_TOKEN."
            ) from error
        raise OSError(
            f"The encoder {name} is no folder, and cannot be downloaded ({type(error).__name__}). Check its name and "
            f"the network. Or run `hf download {repository} --local-dir {Path(repository).name}` on another machine, "
            "and copy that folder to the working directory. A checkpoint finds it there, and a new run takes it as "
            "`text_encoder` or `image_encoder`. To train without the column, list it in `ignore`."
        ) from error
    return folder


def _has_model(folder: Path) -> bool:
    weights = weights_in(folder)
    shards = re.search(r"-of-(\d+)", weights[0].name) if weights else None
    has_all = len(weights) >= int(shards[1]) and any(folder.glob("*.index.json")) if shards else bool(weights)
    return (folder / "config.json").is_file() and has_all


def _first_found(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return next(filter(None, (sorted(folder.glob(pattern)) for pattern in patterns)), [])


def _fingerprint(files: list[Path], settings: str = "") -> str:
    hashes = [_file_hash(file.resolve(), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return hashlib.sha256(b"".join(hashes) + settings.encode()).hexdigest()[:16]


@cache
def _file_hash(file: Path, size: int, changed: int) -> bytes:
    """The size and the time of the last change are arguments so that a changed file is read again."""
    digest = hashlib.sha256()
    with file.open("rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.digest()
