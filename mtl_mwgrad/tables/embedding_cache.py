"""Embeddings on disk, so that each distinct text or photo passes through its encoder once."""

import logging
import os
import random
import sqlite3
import zlib
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote

import numpy as np

from mtl_mwgrad.ticker import ticking

log = logging.getLogger(__name__)

#: How long a writer waits for another, in seconds. Each holds the file for a few milliseconds.
_PATIENCE = 120
_KEYS_PER_QUERY = 500

T = TypeVar("T")
Embed = Callable[[list[int]], np.ndarray]
Vectors = dict[bytes, bytes]


def cache_folder() -> Path:
    if folder := os.environ.get("MWGRAD_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").expanduser() / "mtl-mwgrad" / "embeddings"


def embeddings(name: str, keys: Sequence[bytes], start: Callable[[], Embed], batch_size: int, what: str) -> np.ndarray:
    """(cells, F), from the cache where it has them. Each batch is stored as it is made, so a kill loses only one.

    Args:
        name: The cache's file. It must tell apart all that changes an embedding, other than the cell.
        keys: A hash of each distinct cell. Neighbours share a batch.
        start: Loads the encoder, if it is needed. What it returns embeds the cells at some positions in `keys`.
        what: The cells, as the progress calls them.
    """
    file = _CacheFile(name)
    found = file.run(_stored, keys)
    if new := [place for place, key in enumerate(keys) if key not in found]:
        where = cache_folder() if file.is_usable else "memory"
        log.info("Embedding %s %s. They are kept in %s.", f"{len(new):,}", what, where)
        embed, batches = start(), [new[first : first + batch_size] for first in range(0, len(new), batch_size)]
        # Each process has its own order, so that several share the work. It also evens out the time per batch.
        random.Random().shuffle(batches)
        for index in ticking(len(batches), f"Embedding {what}"):
            batch_keys = [keys[place] for place in batches[index]]
            if len(vectors := file.run(_stored, batch_keys)) < len(batch_keys):
                vectors = dict(
                    zip(batch_keys, map(np.ndarray.tobytes, embed(batches[index]).astype("<f4")), strict=True)
                )
                vectors |= file.run(_add, vectors)  # another process may have been first, and all must agree to the bit
            found |= vectors
    return np.stack([np.frombuffer(found[key], "<f4") for key in keys])


class _CacheFile:
    """It only saves time, so no trouble with it ends a run."""

    def __init__(self, name: str) -> None:
        self.name, self.is_usable = f"{quote(name, safe='')}.sqlite", True

    def run(self, query: Callable[[sqlite3.Connection, T], Vectors], argument: T) -> Vectors:
        """What `query` returns, or nothing once the file has proved unusable."""
        if self.is_usable:
            folder = Path("~/.cache")
            try:
                (folder := cache_folder()).mkdir(parents=True, exist_ok=True)
                return _run(folder / self.name, query, argument)
            except (OSError, RuntimeError, sqlite3.Error) as error:  # RuntimeError: there is no home folder
                self.is_usable = False
                _warn_once(folder, str(error))
        return {}


def _run(path: Path, query: Callable[[sqlite3.Connection, T], Vectors], argument: T, may_renew: bool = True) -> Vectors:
    try:
        with closing(sqlite3.connect(path, _PATIENCE)) as database, database:
            return query(database, argument)
    except sqlite3.DatabaseError as error:
        if type(error) is not sqlite3.DatabaseError or not may_renew:  # its subclasses are not about damage
            raise
        path.unlink(missing_ok=True)
        log.warning("The cache of embeddings, %s, was damaged (%s), and is made again.", path, error)
        return _run(path, query, argument, may_renew=False)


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
