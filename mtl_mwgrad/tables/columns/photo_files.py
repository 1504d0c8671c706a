"""Going through the files of a column of photos: to hash them, to measure them, or to read them."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image

from mtl_mwgrad.data.image_files import Survey
from mtl_mwgrad.hashing import digest
from mtl_mwgrad.progress import with_progress
from mtl_mwgrad.tables.columns.keys import bytes_key
from mtl_mwgrad.tables.embedding_cache import of_files
from mtl_mwgrad.tables.maps.files import upright_size
from mtl_mwgrad.tables.reading.memory import once_per_column

if TYPE_CHECKING:
    from mtl_mwgrad.tables.reading.cells import Table

#: What a cell holds. A file's cell is a path, and in Python a cell may also be an image.
PhotoSource = Path | Image.Image
#: Reading a file of fewer bytes is as quick as looking it up in the cache.
SMALLEST_CACHED_FILE = 2**15


class UnreadablePhoto(ValueError):
    """An error that names the photo's file, but not yet its row of the table."""


class HashedFile(NamedTuple):
    """A photo whose embedding is cached under `key`, and so must be made from the bytes that have this hash."""

    path: Path
    key: bytes | None

    def read(self) -> bytes:
        try:
            content = self.path.read_bytes()
        except OSError as error:
            raise UnreadablePhoto(f"{self.path} cannot be read ({error.strerror}). Restore it.") from None
        if _hash(content) != self.key:
            raise ValueError(f"{self.path} changed while the photos were being read. Run again once they stay put.")
        return content


@dataclass(frozen=True)
class PhotoFiles:
    """The photos in the column `name` of a `table`."""

    table: Table
    name: str
    may_be_missing: bool

    def sources(self) -> list[PhotoSource | None]:
        """Each row's photo, or None if it has none. A path that leads to no file is refused."""
        return self.table.paths(self.name, self.may_be_missing, Image.Image)

    def each(
        self,
        read: Callable[[PhotoSource], bytes],
        cache_name: str,
        rows: np.ndarray | None = None,
        smallest: int = SMALLEST_CACHED_FILE,
    ) -> Iterator[bytes | None]:
        """What `read` gives for each row's photo, or None for a row without one. An error names the cell.

        Args:
            cache_name: The file of the cache that keeps the results, so that ranks and later runs share this work.
            rows: The places of the rows. By default all are read.
            smallest: Only the results for files of at least so many bytes are cached.
        """
        sources = self.sources()
        chosen = range(len(sources)) if rows is None else rows.tolist()

        def read_row(row: int) -> bytes:
            source = sources[row]
            assert source is not None
            try:
                return read(source)
            except (ValueError, OSError) as error:
                raise ValueError(f"{self.table.row(row)}, column {self.name!r}: {error}") from None

        paths = {}
        for row in chosen:
            source = sources[row]
            if isinstance(source, Path):
                paths[row] = source
        title = f"Reading the photos of {self.name}"
        cached = of_files(f"photos-{cache_name}", paths, read_row, smallest, title)
        for row in with_progress(chosen, title):
            if sources[row] is None:
                yield None
            elif row in cached:
                yield cached.pop(row)
            else:
                yield read_row(row)

    def check(self, read: Callable[[PhotoSource], np.ndarray], cache_name: str) -> None:
        """Refuse the first photo on which `read` fails."""
        list(self.each(lambda source: _as_json(read(source).shape), cache_name))

    def survey(self, rows: np.ndarray) -> Survey:
        """The range of values and the background that suit the photos at the places `rows`."""
        results = self.each(lambda source: _as_json(Survey.measure(source)), "survey", rows)
        return Survey(json.loads(result) for result in results if result is not None)

    def sizes(self, rows: np.ndarray) -> list[list[int]]:
        """The height and width of each photo at the places `rows`."""
        results = self.each(lambda source: _as_json(_size(source)), "sizes", rows)
        return [json.loads(result) for result in results if result is not None]

    def content_keys(self) -> np.ndarray:
        """A uint64 per row, made from the bytes of its photo. It is 0 for a row without one."""
        results = self.each(lambda source: _as_json(bytes_key(_content(source))), "keys")
        return np.array([0 if result is None else json.loads(result) for result in results], np.uint64)


@once_per_column
def photo_hashes(table: Table, name: str) -> list[bytes | None]:
    """Per row, the hash under which its photo's embedding is cached, or None if it has no photo."""
    files = PhotoFiles(table, name, may_be_missing=True)
    return list(files.each(lambda source: _hash(_content(source)), "hashes"))


def _size(source: PhotoSource) -> tuple[int, ...]:
    return upright_size(source) if isinstance(source, Path) else source.size[::-1]


def _as_json(value: object) -> bytes:
    return json.dumps(value).encode()


def _content(source: PhotoSource) -> bytes:
    """A file's bytes, or all that decides what an image in memory looks like."""
    if isinstance(source, Path):
        return source.read_bytes()
    about = (source.mode, source.size, source.getpalette(), source.info.get("transparency"), dict(source.getexif()))
    return repr(about).encode() + source.tobytes()


def _hash(content: bytes) -> bytes:
    return digest([content])[:16]
