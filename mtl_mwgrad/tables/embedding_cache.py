"""Slow results on disk, so that each distinct text or photo is embedded or checked once, however many ranks ask."""

import logging
import os
import random
import sqlite3
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from urllib.parse import quote

import numpy as np
import torch

from mtl_mwgrad.hashing import short_digest
from mtl_mwgrad.memory import release_every_few_batches
from mtl_mwgrad.progress import with_progress
from mtl_mwgrad.training.forking import in_children, spares_cuda
from mtl_mwgrad.training.hardware import embedding_devices, has_gpu

log = logging.getLogger(__name__)

#: It is part of each file's name. Raise it whenever the layout or the meaning of the stored values changes.
VERSION = 2
#: Starting a further GPU pays only if it gets this many batches.
BATCHES_PER_DEVICE = 32
#: A file that changed less than this many seconds ago could change again and keep its time stamp.
SETTLING_TIME = 2
#: How long a writer waits for another, in seconds. Each holds the file for a few milliseconds.
_PATIENCE = 120
_KEYS_PER_QUERY = 500
_FILES_PER_BATCH = 64

#: From some places among the cells to their embeddings (places, F).
Embed = Callable[[list[int]], np.ndarray]
#: The cached bytes by their keys.
Values = dict[bytes, bytes]


def cache_folder() -> Path:
    if os.environ.get("MWGRAD_CACHE"):
        return Path(os.environ["MWGRAD_CACHE"]).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").expanduser() / "mtl-mwgrad" / "embeddings"


def embeddings(
    name: str, keys: Sequence[bytes], start: Callable[[torch.device], Embed], batch_size: int, what: str
) -> np.ndarray:
    """(cells, F), from the cache where it has them. Each batch is stored as it is made, so a kill loses only one.

    Args:
        name: The cache's file. It must tell apart all that changes an embedding, other than the cell.
        keys: A hash of each distinct cell. Neighbours share a batch.
        start: Loads the encoder on a device. What it returns embeds the cells at some places in `keys`.
        batch_size: The number of cells that are embedded together.
        what: The cells, as the progress bar calls them.
    """
    file = _CacheFile(name)
    found = file.read(keys)

    def work(device: torch.device, batches: list[list[int]]) -> Values:
        embed = start(device)
        return file.filled(keys, batches, lambda places: map(bytes, embed(places).astype("<f4")), f"Embedding {what}")

    batches = _missing_batches(keys, found, batch_size)
    if batches:
        where = cache_folder() if file.is_usable else "memory"
        log.info("Embedding %s %s. They are kept in %s.", f"{len(keys) - len(found):,}", what, where)
        devices = _devices(most=1 + len(batches) // BATCHES_PER_DEVICE)
        jobs = [partial(work, device, batches[index :: len(devices)]) for index, device in enumerate(devices)]
        results = [jobs[0]()] if devices[0].type == "cpu" else in_children(*jobs)
        for vectors in results:
            found |= vectors
    return np.stack([np.frombuffer(found[key], "<f4") for key in keys])


def of_files(
    name: str, paths: dict[int, Path], read: Callable[[int], bytes], smallest: int, title: str
) -> dict[int, bytes]:
    """`read(row)` for each row whose file has at least `smallest` bytes. It is cached until the file changes."""
    rows = []
    keys = []
    for row, path in paths.items():
        status = path.stat()
        if status.st_size >= smallest and time.time() - status.st_ctime >= SETTLING_TIME:
            version = (os.path.abspath(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            rows.append(row)
            keys.append(short_digest(repr(version).encode(), 16))
    if not rows:
        return {}
    file = _CacheFile(name)
    found = file.read(keys)
    batches = _missing_batches(keys, found, _FILES_PER_BATCH)
    found |= file.filled(keys, batches, lambda places: [read(rows[place]) for place in places], title)
    return {row: found[key] for row, key in zip(rows, keys, strict=True)}


def _missing_batches(keys: Sequence[bytes], found: Values, size: int) -> list[list[int]]:
    """The places of the keys that were not `found`, in batches.

    Each process takes the batches in an order of its own, so that several share the work. That also evens out the
    time per batch, from which the progress bar estimates the rest.
    """
    missing = [place for place, key in enumerate(keys) if key not in found]
    batches = [missing[first : first + size] for first in range(0, len(missing), size)]
    random.Random().shuffle(batches)
    return batches


def _devices(most: int) -> Sequence[torch.device]:
    devices = embedding_devices.get()
    if not devices:
        if has_gpu():
            message = 'No device is chosen yet, so the CPU embeds. For a GPU, use `with mw.embedding_on("cuda"):`.'
            warnings.warn(message, stacklevel=1)
        return [torch.device("cpu")]
    may_use_several = devices[0].type != "cpu" and spares_cuda()
    return devices[:most] if may_use_several else devices[:1]


class _CacheFile:
    """One SQLite file. It only saves time, so no trouble with it ends a run.

    A damaged file is deleted and filled again. One that cannot be opened or written is left alone.
    """

    def __init__(self, name: str) -> None:
        self.name = f"{quote(name, safe='')}.v{VERSION}.sqlite"
        self.is_usable = True

    def read(self, keys: Sequence[bytes]) -> Values:
        """The values that the file has for the `keys`."""
        return self._run(lambda database: _stored(database, keys))

    def filled(
        self,
        keys: Sequence[bytes],
        batches: list[list[int]],
        make: Callable[[list[int]], Iterable[bytes]],
        title: str,
    ) -> Values:
        """The values at the batches' places in `keys`. A batch is made only if no other process has stored it yet."""
        found: Values = {}
        for index, places in enumerate(with_progress(batches, title)):
            batch_keys = [keys[place] for place in places]
            values = self.read(batch_keys)
            if len(values) < len(set(batch_keys)):
                values = dict(zip(batch_keys, make(places), strict=True))
                # Another process may have been first. Its values then win, so that all agree to the bit.
                values |= self._run(partial(_add, values=values))
            found |= values
            release_every_few_batches(index)
        return found

    def _run(self, query: Callable[[sqlite3.Connection], Values]) -> Values:
        """What `query` returns, or nothing if the file is damaged or unusable."""
        if not self.is_usable:
            return {}
        try:
            return _queried(cache_folder() / self.name, query)
        except (OSError, RuntimeError) as error:  # `Path.home` raises a RuntimeError if there is no home folder.
            self.is_usable = False
            warnings.warn(
                f"Embeddings cannot be kept on disk ({error}), so they are made in memory each time. To keep them, set "
                "the environment variable MWGRAD_CACHE to a writable folder with free space.",
                stacklevel=1,
            )
            return {}


def _queried(path: Path, query: Callable[[sqlite3.Connection], Values]) -> Values:
    _make_private(path)
    try:
        with closing(sqlite3.connect(path, _PATIENCE)) as database:
            return query(database)
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:  # SQLite's message may quote the damaged bytes.
        path.unlink(missing_ok=True)
        log.warning("The cache of embeddings, %s, was damaged (%s), and is made again.", path, error)
        return {}


def _make_private(path: Path) -> None:
    """The file holds photos' pixels, and embeddings that give texts away. SQLite's journal takes the file's mode."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with suppress(FileExistsError):
        path.touch(mode=0o600, exist_ok=False)
    mode = path.stat().st_mode
    if mode & 0o077:
        try:
            path.chmod(mode & 0o700)
        except OSError:
            if os.access(path, os.W_OK):  # Another user's file may still serve, as long as it takes nothing new.
                raise


def _stored(database: sqlite3.Connection, keys: Sequence[bytes]) -> Values:
    """This writes nothing, so that a read-only cache still serves."""
    is_empty = not database.execute("SELECT name FROM sqlite_master").fetchall()
    if is_empty:
        return {}
    found: Values = {}
    for first in range(0, len(keys), _KEYS_PER_QUERY):
        some_keys = keys[first : first + _KEYS_PER_QUERY]
        marks = ",".join("?" * len(some_keys))
        rows = database.execute(f"SELECT key, value, checksum FROM results WHERE key IN ({marks})", some_keys)
        for key, value, checksum in rows:
            # SQLite checks the structure of its pages, but not the values in them.
            if not isinstance(key, bytes) or not isinstance(value, bytes) or checksum != _checksum(key, value):
                raise sqlite3.DatabaseError("a row does not match its checksum")
            found[key] = value
    return found


def _add(database: sqlite3.Connection, values: Values) -> Values:
    """Store the values that the file lacks, and return the ones that it had."""
    try:
        database.execute("PRAGMA page_size = 32768")  # A page should hold several embeddings, or much of it is empty.
        database.execute("BEGIN IMMEDIATE")
        database.execute("CREATE TABLE IF NOT EXISTS results (key BLOB PRIMARY KEY, value BLOB, checksum INTEGER)")
        earlier = _stored(database, list(values))
        rows = [(key, value, _checksum(key, value)) for key, value in values.items()]
        database.executemany("INSERT OR IGNORE INTO results VALUES (?, ?, ?)", rows)
        database.commit()
    except sqlite3.OperationalError as error:  # A full disk or a read-only file is no reason to delete the cache.
        raise OSError(f"{cache_folder()}: {error}") from None
    return earlier


def _checksum(key: bytes, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(key))
