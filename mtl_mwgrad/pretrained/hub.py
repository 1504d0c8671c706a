"""The files of a pretrained encoder: where they are, downloading them, and whether they are the ones that are meant."""

import hashlib
import os
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mtl_mwgrad import downloads

_HUB_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*(@[\w.-]+)?")
#: Each tuple lists alternatives, the preferred one first. No code is among them, so none is ever downloaded.
_WEIGHTS = ("model*.safetensors", "pytorch_model*.bin")
_VOCABULARIES = ("tokenizer.json", "vocab.*", "*.model")
_SMALL_FILES = [
    "config.json",
    "*.index.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "merges.txt",
    *_VOCABULARIES,
]


class EncoderFiles(NamedTuple):
    folder: Path
    #: What finds these files again: an absolute path, or a hub name with its commit.
    name: str
    #: A hash of the weights, the configuration and the vocabulary.
    fingerprint: str


def encoder_files(name: str, fingerprint: str | None = None) -> EncoderFiles:
    """Find an encoder, and download it if this machine lacks it.

    Args:
        name: A folder, or a name on the Hugging Face hub. `@` and a branch or commit may follow that.
        fingerprint: What a model recorded of its encoder. Any other files are refused.
    """
    folder, repository = Path(os.path.expanduser(name)), short_name(name)
    is_on_hub = not folder.is_dir() and bool(_HUB_NAME.fullmatch(name))
    cached = _cached(name) if is_on_hub else None
    copy = Path(Path(repository).name)
    if fingerprint and not (cached or folder.is_dir()) and _has_model(copy) and _fingerprint(copy) == fingerprint:
        folder = copy  # for a machine without a network, or without the path that the model was trained with
    elif is_on_hub:
        folder = cached or _downloaded(name)
        name = f"{repository}@{folder.name}"
    elif not folder.is_dir():
        cure = f"Put a copy of it there, or in the working directory as {copy}" if fingerprint else "Correct the path"
        raise FileNotFoundError(f"There is no encoder's folder at {name}. {cure}.")
    if not _has_model(folder):
        raise ValueError(
            f"The encoder {name} lacks config.json, or its weights (model.safetensors or pytorch_model.bin). Use a "
            "folder that transformers' save_pretrained or timm's save_for_hf wrote."
        )
    files = EncoderFiles(folder, name if is_on_hub else os.path.abspath(folder), _fingerprint(folder))
    if fingerprint not in (None, files.fingerprint):
        raise ValueError(
            f"The model was trained with another encoder than the one that is now at {name} (fingerprint "
            f"{fingerprint}, and now {files.fingerprint}). Restore those files, or train anew."
        )
    return files


def short_name(name: str) -> str:
    """Without the commit that follows a hub name."""
    return name.partition("@")[0] if _HUB_NAME.fullmatch(name) else name


def has_vocabulary(folder: Path) -> bool:
    return bool(_first_found(folder, _VOCABULARIES))


def _cached(name: str) -> Path | None:
    """The hub's copy on this machine, which needs no network."""
    from huggingface_hub import try_to_load_from_cache

    repository, _, revision = name.partition("@")
    config = try_to_load_from_cache(repository, "config.json", revision=revision or None)
    return Path(config).parent if isinstance(config, str) and _has_model(Path(config).parent) else None


def _downloaded(name: str) -> Path:
    from huggingface_hub import snapshot_download

    repository, _, revision = name.partition("@")
    downloads.announce(f"the encoder {repository} from huggingface.co (once; it holds weights, and no code)")
    try:
        # The weights come last, so that a download that was cut short is never taken for a whole one.
        folder = Path(snapshot_download(repository, revision=revision or None, allow_patterns=_SMALL_FILES))
        for pattern in _WEIGHTS:
            if not _has_model(folder):
                snapshot_download(repository, revision=folder.name, allow_patterns=[pattern])
    except Exception as error:  # the client's errors differ from version to version, and share no base
        raise OSError(
            f"The encoder {name} is no folder, and cannot be downloaded ({type(error).__name__}). Check its name and "
            f"the network. Or run `hf download {repository} --local-dir {Path(repository).name}` on another machine, "
            "and copy that folder to the working directory. A checkpoint finds it there, and a new run takes it as "
            "`text_encoder` or `image_encoder`. To train without the column, list it in `ignore`."
        ) from error
    return folder


def _has_model(folder: Path) -> bool:
    weights = _first_found(folder, _WEIGHTS)
    shards = re.search(r"-of-(\d+)", weights[0].name) if weights else None
    return (folder / "config.json").is_file() and len(weights) >= (int(shards[1]) if shards else 1)


def _first_found(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return next(filter(None, (sorted(folder.glob(pattern)) for pattern in patterns)), [])


def _fingerprint(folder: Path) -> str:
    files = [*_first_found(folder, _WEIGHTS), *_first_found(folder, _VOCABULARIES), folder / "config.json"]
    files += folder.glob("tokenizer_config.json")
    hashes = [_file_hash(file.resolve(), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return hashlib.sha256(b"".join(hashes)).hexdigest()[:16]


@cache
def _file_hash(file: Path, size: int, changed: int) -> bytes:
    """The size and the time of the last change are arguments so that a changed file is read again."""
    digest = hashlib.sha256()
    with file.open("rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)
    return digest.digest()
