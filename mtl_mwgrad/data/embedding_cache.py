"""Embeddings on disk, so that each distinct text or photo passes through its encoder once."""

import logging
import os
import random
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

import numpy as np

from mtl_mwgrad.ticker import ticking

log = logging.getLogger(__name__)

#: How long a writer waits for another, in seconds. Each holds the file for a few milliseconds.
_PATIENCE = 120
_KEYS_PER_QUERY = 500

Embed = Callable[[list[int]], np.ndarray]


def cache_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("MWGRAD_CACHE") or home / "mtl-mwgrad" / "embeddings").expanduser()


def embeddings(name: str, keys: Sequence[bytes], start: Callable[[], Embed], batch_size: int, what: str) -> np.ndarray:
    """(cells, F), from the cache where it has them. Each batch is stored as it is made, so a kill loses only one.

    Args:
        name: The cache's file. It must tell apart all that changes an embedding, other than the cell.
        keys: A hash of each distinct cell. Neighbours share a batch.
        start: Loads the encoder, if it is needed. What it returns embeds the cells at some positions in `keys`.
        what: The cells, as the progress calls them.
    """
    with _opened(cache_folder() / f"{quote(name, safe='')}.sqlite") as cache:
        found = _stored(cache, keys)
        new = [place for place, key in enumerate(keys) if key not in found]
        if new:
            log.info("Embedding %s %s. They are kept in %s.", f"{len(new):,}", what, cache_folder())
            embed, batches = start(), [new[first : first + batch_size] for first in range(0, len(new), batch_size)]
            # Each process has its own order, so that several share the work. It also evens out the time per batch.
            random.Random().shuffle(batches)
            for index in ticking(len(batches), f"Embedding {what}"):
                batch_keys = [keys[place] for place in batches[index]]
                if len(_stored(cache, batch_keys)) < len(batch_keys):
                    rows = [row.tobytes() for row in embed(batches[index]).astype("<f4")]
                    with cache:
                        cache.executemany(
                            "INSERT OR IGNORE INTO embeddings VALUES (?, ?)", zip(batch_keys, rows, strict=True)
                        )
            # Read back, since another process may have been first, and all must agree to the last bit.
            found |= _stored(cache, [keys[place] for place in new])
    return np.stack([np.frombuffer(found[key], "<f4") for key in keys])


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    cure = "Or set the environment variable MWGRAD_CACHE to another folder."
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot make the cache of embeddings, {path.parent}: {error.strerror}. Allow it. {cure}"
        ) from None
    try:
        with closing(sqlite3.connect(path, _PATIENCE, isolation_level="IMMEDIATE")) as cache:
            cache.execute("PRAGMA page_size = 32768")  # a page should hold several embeddings, or much of it is empty
            cache.execute("CREATE TABLE IF NOT EXISTS embeddings (key BLOB PRIMARY KEY, vector BLOB NOT NULL)")
            yield cache
    except sqlite3.Error as error:
        raise OSError(
            f"The cache of embeddings, {path}, cannot be used: {error}. Delete it if it is damaged, or free some "
            f"space. {cure}"
        ) from None


def _stored(cache: sqlite3.Connection, keys: Sequence[bytes]) -> dict[bytes, bytes]:
    found: dict[bytes, bytes] = {}
    for first in range(0, len(keys), _KEYS_PER_QUERY):
        some = keys[first : first + _KEYS_PER_QUERY]
        found.update(cache.execute(f"SELECT * FROM embeddings WHERE key IN ({','.join('?' * len(some))})", some))
    return found
