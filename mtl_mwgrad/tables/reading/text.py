"""A text file of any size, which is read a block of lines at a time."""

import codecs
import io
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, TextIO

import pandas as pd

from mtl_mwgrad.tables.reading import reader
from mtl_mwgrad.tables.reading.reader import Reader, beyond_limit

_CHARACTERS_AT_ONCE = 2**20
_BYTES_OF_START = 2**16
_ROWS_FOR_SIZES = 100


class EncodingError(ValueError):
    """A file is not text in the encoding that it was opened with."""

    def __init__(self, message: str, start: bytes = b"") -> None:
        super().__init__(message)
        #: The first bytes of the file.
        self.start = start


class TextFile:
    """A file of text, which is UTF-8 unless an `encoding` is given.

    Making one reads the whole file quickly. So a bad byte or an endless line is refused before any row is used.

    Args:
        open_bytes: Opens the file at its start, and unpacks it if it is compressed.
    """

    def __init__(self, path: Path, open_bytes: Callable[[], IO[bytes]], encoding: str | None) -> None:
        self.path = path
        self.encoding = encoding or "UTF-8"
        self.line_count = 1
        #: In bytes, once it is unpacked.
        self.size = 0
        self._open_bytes = open_bytes
        self._codec = _codec(self.encoding)
        self._refuse_contradicting_mark()
        try:
            self._survey()
        except UnicodeError:  # UTF-16 raises this for bytes that "surrogateescape" cannot stand for
            raise self._not_text(str(path)) from None

    def open(self, errors: str = "strict") -> TextIO:
        """The text, in which every line ends with a plain line feed."""
        return io.TextIOWrapper(self._open_bytes(), self._codec, errors)  # type: ignore[type-var]

    def head(self) -> str:
        """The first lines, up to about a million characters."""
        with self.open() as text:
            return text.read(_CHARACTERS_AT_ONCE) + text.readline()

    def _refuse_contradicting_mark(self) -> None:
        """An encoding such as cp1252 takes nearly any bytes, so it would garble such a file without an error."""
        if self._codec != "utf-8-sig" and self._start().startswith(codecs.BOM_UTF8):
            raise EncodingError(
                f"{self.path} is marked as UTF-8, but `encoding` is {self.encoding}. "
                "Set it to utf-8, as in --data.encoding utf-8.",
                self._start(),
            )

    def _survey(self) -> None:
        """Count the lines and the bytes, and refuse a line that is not text or is too long."""
        longest = reader.MAX_ROW_BYTES
        with self.open(errors="surrogateescape") as text:
            while block := text.read(min(_CHARACTERS_AT_ONCE, longest)):
                block += text.readline(longest + 1)
                bad_place = _first_bad_place(block)
                if bad_place >= 0:
                    number = self.line_count + block.count("\n", 0, bad_place)
                    raise self._not_text(f"{self.path}, line {number}")
                last_line = block[block.rfind("\n", 0, -1) + 1 :]  # no other line of the block can be too long
                if len(last_line) > longest:
                    number = self.line_count + block.count("\n", 0, -1)
                    raise beyond_limit(self.path, f"row {number}", longest)
                self.line_count += block.count("\n")
            self.size = text.buffer.tell()

    def _not_text(self, where: str) -> EncodingError:
        return EncodingError(
            f"{where}: this is not {self.encoding} text. Save the file as UTF-8, or name its `encoding`, as in "
            "--data.encoding cp1252 (Western Europe), cp1250 (Central Europe) or utf-16.",
            self._start(),
        )

    def _start(self) -> bytes:
        with self._open_bytes() as stream:
            return stream.read(_BYTES_OF_START)


def _codec(encoding: str) -> str:
    """Python's name for the encoding. UTF-8 may begin with a byte-order mark."""
    try:
        "".encode(encoding)  # unlike `codecs.lookup`, this refuses codecs that are not for text
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from None
    name = codecs.lookup(encoding).name
    return "utf-8-sig" if name == "utf-8" else name


def _first_bad_place(text: str) -> int:
    """Where the text has a byte that could not be decoded, or else a zero byte. -1 if it has neither."""
    try:
        text.encode()
    except UnicodeEncodeError as error:
        return error.start
    return text.find("\0")


class TextReader(Reader):
    """The base of the formats that are text. A subclass turns a block of whole rows into a frame."""

    path: Path
    #: How many lines stand above the first row of data.
    lines_above = 0
    #: How many rows those lines are. They are fewer if a cell of the header has several lines.
    rows_above = 0

    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.path = file.path
        self.rows = file.line_count

    def is_like(self, other: Reader) -> bool:
        return type(other) is type(self) and other.names == self.names and other.semicolons == self.semicolons

    def memory(self, places: Sequence[int]) -> int:
        return reader.TEXT_MEMORY * self.file.size

    def kept_share(self, places: Sequence[int]) -> float:
        filled_frames = (frame for frame in self.frames(places, _ROWS_FOR_SIZES) if len(frame))
        first = next(filled_frames, None)
        if first is None:
            return 1.0
        sizes = [_characters(first[place]) for place in first]
        return sum(sizes[place] for place in places) / sum(sizes)

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        block_size = -1 if rows is None else rows * self.file.size // self.rows
        number = self.rows_above + 1
        with self.file.open() as text:
            for _ in range(self.lines_above):
                text.readline()
            while block := text.read(block_size) + text.readline():
                block += self.rest_of_row(block, text)
                frame, count = self.parse(without_end_mark(block), number)
                number += count
                yield frame

    def rest_of_row(self, block: str, text: IO[str]) -> str:
        """Read on to the end of the row that `block` ends in, if a row may have several lines."""
        return ""

    @abstractmethod
    def parse(self, block: str, first: int) -> tuple[pd.DataFrame, int]:
        """The block's filled rows, numbered from `first`, and the count of its rows with the empty ones."""


def lines_of(block: str) -> list[str]:
    """Unlike `splitlines`, this takes no control character within a cell for the end of a line."""
    return block.removesuffix("\n").split("\n")


def without_end_mark(text: str) -> str:
    """Programs from the time of DOS end a file with Ctrl-Z."""
    return text.rstrip("\x1a")


def _characters(column: pd.Series) -> int:
    """About how many characters of the file the column takes, with a delimiter for each cell."""
    return sum(len(str(cell)) + 1 for cell in column.tolist())
