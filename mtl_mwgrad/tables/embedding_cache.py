"""Slow results on disk, so that each distinct text or photo is embedded or checked once, however many ranks ask."""

import hashlib
import logging
import os
import random
import sqlite3
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import cache, partial
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote

import numpy as np
import torch

from mtl_mwgrad.memory import count_batch
from mtl_mwgrad.ticker import ticking
from mtl_mwgrad.training.forking import in_children, spares_cuda
from mtl_mwgrad.training.hardware import embedding_devices, has_gpu

log = logging.getLogger(__name__)

#: How long a writer waits for another, in seconds. Each holds the file for a few milliseconds.
_PATIENCE = 120
_KEYS_PER_QUERY = 500
#: The errors of a damaged file that share their class with those of a full disk or a lock.
_DAMAGE = ("no such column", "unsupported file format", "Could not decode")
#: Starting a further GPU pays only if it gets this many batches.
BATCHES_PER_DEVICE = 32
#: A file that changed less than this many seconds ago could change again and keep its time stamp.
SETTLING_TIME = 2

T = TypeVar("T")
Embed = Callable[[list[int]], np.ndarray]
Vectors = dict[bytes, bytes]


def cache_folder() -> Path:
    if folder := os.environ.get("MWGRAD_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").expanduser() / "mtl-mwgrad" / "embeddings"


def embeddings(
    name: str, keys: Sequence[bytes], start: Callable[[torch.device], Embed], batch_size: int, what: str
) -> np.ndarray:
    """(cells, F), from the cache where it has them. Each batch is stored as it is made, so a kill loses only one.

    Args:
        name: The cache's file. It must tell apart all that changes an embedding, other than the cell.
        keys: A hash of each distinct cell. Neighbours share a batch.
        start: Loads the encoder on a device. What it returns embeds the cells at some positions in `keys`.
        what: The cells, as the progress calls them.
    """
    file = _CacheFile(name)
    found = file.run(_stored, keys)

    def work(device: torch.device, batches: list[list[int]]) -> Vectors:
        embed = start(device)
        return file.filled(keys, batches, lambda places: embed(places).astype("<f4"), f"Embedding {what}")

    if batches := _batches(keys, found, batch_size):
        where = cache_folder() if file.is_usable else "memory"
        log.info("Embedding %s %s. They are kept in %s.", f"{len(keys) - len(found):,}", what, where)
        devices = _devices(1 + len(batches) // BATCHES_PER_DEVICE)
        jobs = [partial(work, device, batches[index :: len(devices)]) for index, device in enumerate(devices)]
        for vectors in [jobs[0]()] if devices[0].type == "cpu" else in_children(*jobs):
            found |= vectors
    return np.stack([np.frombuffer(found[key], "<f4") for key in keys])


def of_files(
    name: str, paths: dict[int, Path], read: Callable[[int], bytes], smallest: int, title: str
) -> dict[int, bytes]:
    """`read(row)` for those rows' files that have at least `smallest` bytes. It is kept until a file changes."""
    stamps = {row: stamp for row, path in paths.items() if (stamp := _stamp(path, smallest))}
    if not stamps:
        return {}
    file, rows, keys = _CacheFile(name), list(stamps), list(stamps.values())
    found = file.run(_stored, keys)
    found |= file.filled(keys, _batches(keys, found, 64), lambda places: [read(rows[p]) for p in places], title)
    return {row: found[stamp] for row, stamp in stamps.items()}


def _stamp(path: Path, smallest: int) -> bytes | None:
    status = path.stat()
    if status.st_size < smallest or time.time() - status.st_ctime < SETTLING_TIME:
        return None
    about = os.path.abspath(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return hashlib.blake2b(repr(about).encode(), digest_size=16).digest()


def _batches(keys: Sequence[bytes], found: Vectors, size: int) -> list[list[int]]:
    """Each process has its own order, so that several share the work. It also evens out the time per batch."""
    new = [place for place, key in enumerate(keys) if key not in found]
    random.Random().shuffle(batches := [new[first : first + size] for first in range(0, len(new), size)])
    return batches


def _devices(most: int) -> Sequence[torch.device]:
    if not (devices := embedding_devices.get()):
        if has_gpu():
            log.warning('No device is chosen yet, so the CPU embeds. For a GPU, use `with mw.embedding_on("cuda"):`.')
        return [torch.device("cpu")]
    return devices[: most if devices[0].type != "cpu" and spares_cuda() else 1]


class _CacheFile:
    """It only saves time, so no trouble with it ends a run."""

    def __init__(self, name: str) -> None:
        self.name, self.is_usable = f"{quote(name, safe='')}.sqlite", True

    def run(self, query: Callable[[sqlite3.Connection, T], Vectors], argument: T) -> Vectors:
        """What `query` returns, or nothing once the file has proved unusable."""
        if self.is_usable:
            folder = Path("~/.cache")
            try:
                folder = cache_folder()
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                return _run(folder / self.name, query, argument)
            except (OSError, RuntimeError, sqlite3.Error) as error:  # RuntimeError: there is no home folder
                self.is_usable = False
                _warn_once(folder, str(error))
        return {}

    def filled(self, keys: Sequence[bytes], batches: list[list[int]], make: Callable, title: str) -> Vectors:
        """The values at the batches' places in `keys`. Only those that no other process has stored by then are made."""
        found: Vectors = {}
        for index in ticking(len(batches), title):
            batch_keys = [keys[place] for place in batches[index]]
            if len(vectors := self.run(_stored, batch_keys)) < len(set(batch_keys)):
                vectors = dict(zip(batch_keys, map(bytes, make(batches[index])), strict=True))
                vectors |= self.run(_add, vectors)  # another process may have been first, and all must agree to the bit
            found |= vectors
            count_batch()
        return found


def _run(path: Path, query: Callable[[sqlite3.Connection, T], Vectors], argument: T, may_renew: bool = True) -> Vectors:
    _make_private(path)
    try:
        with closing(sqlite3.connect(path, _PATIENCE)) as database, database:
            return query(database, argument)
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:  # SQLite's message may quote the damaged bytes
        is_damage = type(error) in (sqlite3.DatabaseError, UnicodeDecodeError) or str(error).startswith(_DAMAGE)
        if not (is_damage and may_renew):
            raise
        path.unlink(missing_ok=True)
        log.warning("The cache of embeddings, %s, was damaged (%s), and is made again.", path, error)
        return _run(path, query, argument, may_renew=False)


def _make_private(path: Path) -> None:
    """It holds photos' pixels, and embeddings that give texts away. SQLite's journal takes the file's mode."""
    with suppress(FileExistsError):
        path.touch(mode=0o600, exist_ok=False)
    mode = path.stat().st_mode
    if mode & 0o077:
        try:
            path.chmod(mode & 0o700)
        except OSError:
            if os.access(path, os.W_OK):  # a file that takes nothing new can still serve
                raise


@cache
def _warn_once(folder: Path, cause: str) -> None:
    log.warning(
        "Embeddings cannot be kept in %s (%s), so they are made in memory each time. To keep them, set the "
        "environment variable MWGRAD_CACHE to a writable folder with free space.",
        folder,
        cause,
    )


def _stored(database: sqlite3.Connection, keys: Sequence[bytes]) -> Vectors:
    """Without the vectors that fail their checksums. It writes nothing, so a read-only cache still serves."""
    tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    if "embeddings" not in tables:
        return {}
    # The rows of earlier releases have no checksum.
    checksum = "(SELECT crc FROM checksums WHERE key = embeddings.key)" if "checksums" in tables else "NULL"
    select = f"SELECT key, CAST(vector AS BLOB), {checksum} FROM embeddings WHERE key IN"
    found: Vectors = {}
    for first in range(0, len(keys), _KEYS_PER_QUERY):
        some = keys[first : first + _KEYS_PER_QUERY]
        rows = database.execute(f"{select} ({','.join('?' * len(some))})", some)
        found |= {key: vector for key, vector, crc in rows if vector and crc in (None, zlib.crc32(vector))}
    return found


def _add(database: sqlite3.Connection, vectors: Vectors) -> Vectors:
    """Store those that the file lacks, and return the ones that it had."""
    database.execute("PRAGMA page_size = 32768")  # a page should hold several embeddings, or much of it is empty
    database.execute("BEGIN IMMEDIATE")
    database.execute("CREATE TABLE IF NOT EXISTS embeddings (key BLOB PRIMARY KEY, vector BLOB NOT NULL)")
    database.execute("CREATE TABLE IF NOT EXISTS checksums (key BLOB PRIMARY KEY, crc INTEGER) WITHOUT ROWID")
    earlier = _stored(database, list(vectors))
    rows = [row for row in vectors.items() if row[0] not in earlier]
    database.executemany("INSERT OR REPLACE INTO embeddings VALUES (?, ?)", rows)
    database.executemany("INSERT OR REPLACE INTO checksums VALUES (?, ?)", [(k, zlib.crc32(v)) for k, v in rows])
    return earlier
