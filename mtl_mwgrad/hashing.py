"""The package's hashes. Checkpoints, caches and results store them, so their values must never change."""

import hashlib
from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path


def digest(parts: Iterable[bytes | memoryview]) -> bytes:
    """The SHA-256 of the parts, one after the other. Only one part at a time has to be in memory."""
    state = hashlib.sha256()
    for part in parts:
        state.update(part)
    return state.digest()


def text_digest(text: str, length: int) -> str:
    """The first `length` hexadecimal digits of the text's `digest`."""
    return digest([text.encode()]).hex()[:length]


def file_digest(file: Path) -> bytes:
    """The `digest` of a file's content. A process reads the file again only if it has changed."""
    status = file.stat()
    return _file_digest(file.resolve(), (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@cache
def _file_digest(file: Path, version: tuple[int, int, int]) -> bytes:
    with file.open("rb") as stream:
        return digest(iter(partial(stream.read, 2**20), b""))


def short_digest(content: bytes, size: int) -> bytes:
    """A BLAKE2 hash of `size` bytes, as the key of a cell or a word."""
    return hashlib.blake2b(content, digest_size=size).digest()
