"""A text file of any size: its encoding, and its lines a block at a time."""

import codecs
import io
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from mtl_mwgrad.files import marked_encoding
from mtl_mwgrad.tables.reading import reader
from mtl_mwgrad.tables.reading.reader import Reader, beyond_limit, unknown_format

log = logging.getLogger(__name__)

DELIMITERS = ",;\t|"
_SURVEYED_AT_ONCE = 2**20
_ROWS_FOR_SIZES = 100
# What other code pages look like when read as Windows-1252: runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}|[a-zA-Z][¡-¿×÷ˆ˜ƒ†‡‰][a-zA-Z]|[£¥¯][a-zà-ÿ]|[\ufffd]")


class TextFile:
    """One quick pass settles the encoding, counts the lines and checks their length, before any is taken apart."""

    def __init__(self, path: Path, open_bytes: Callable[[], IO[bytes]], encoding: str | None) -> None:
        self.path, self._open_bytes = path, open_bytes
        with open_bytes() as stream:
            start = stream.read(400)
        known = marked_encoding(start) or encoding
        if not known and len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) > len(start) / 20:
            raise unknown_format(path, "it is not text")
        try:
            "".encode(known or "utf-8")
        except LookupError:
            raise ValueError(f"There is no encoding {encoding!r}. Use a name such as utf-8 or cp1252.") from None
        self._survey(known)

    def open(self) -> IO[str]:
        return io.TextIOWrapper(self._open_bytes(), self.encoding)  # type: ignore[type-var]

    def head(self) -> str:
        with self.open() as lines:
            return lines.read(2**20) + lines.readline()

    def _survey(self, known: str | None) -> None:
        self.encoding, self.size, self.lines = known or "utf-8", 0, 1
        decoder, open_line = codecs.getincrementaldecoder(self.encoding)(), ""
        with self._open_bytes() as stream:
            while True:
                data = stream.read(_SURVEYED_AT_ONCE)
                try:
                    text = open_line + decoder.decode(data, final=not data)
                except UnicodeDecodeError as error:
                    return self._survey(self._western(error, known))
                if "\0" in text:
                    raise ValueError(f"{self._at(text, text.index(chr(0)))}: this is not text. Save it as CSV again.")
                if not data:
                    return None
                open_line = self._last_line(text)
                self.size, self.lines = self.size + len(data), self.lines + (text.count("\n") or text.count("\r"))

    def _last_line(self, text: str) -> str:
        start, most = 0, reader.MAX_ROW_BYTES
        while end := 1 + max(text.rfind("\n", start, start + most + 1), text.rfind("\r", start, start + most + 1)):
            start = end
        if len(text) - start > most:
            raise beyond_limit(self.path, f"row {self.lines + text.count(chr(10), 0, start)}", most)
        return text[start:]

    def _western(self, error: UnicodeDecodeError, known: str | None) -> str:
        text = error.object.decode("cp1252", "replace")
        odd = _NOT_WESTERN.search(text)
        if known or odd or re.search(rb"[\xc3-\xc5][\x80-\xbf]|\xe2\x80", error.object):  # it is partly UTF-8
            raise ValueError(
                f"{self._at(text, odd.start() if odd and not known else error.start)}: the text is not "
                f"{known or 'UTF-8 or Windows-1252'}. Save the file as UTF-8, or name its encoding, such as cp1250, "
                "in `encoding`."
            ) from None
        log.warning("%s is not UTF-8, and is read as Windows-1252. If accents look wrong, set `encoding`.", self.path)
        return "cp1252"

    def _at(self, text: str, offset: int) -> str:
        lines, delimiter = text[: offset + 1].splitlines(), max(DELIMITERS, key=text[:10_000].count)
        return f"{self.path}, row {self.lines - 1 + len(lines)}, column {1 + lines[-1].count(delimiter)}"


class TextReader(Reader):
    path: Path

    def __init__(self, file: TextFile) -> None:
        self.file, self.path, self.rows = file, file.path, file.lines

    def memory(self, places: Sequence[int]) -> int:
        return reader.TEXT_MEMORY * self.file.size

    def kept_share(self, places: Sequence[int]) -> float:
        first = next(filter(len, self.frames(places, _ROWS_FOR_SIZES)), None)
        if first is None:
            return 1.0
        sizes = np.array([sum(len(str(cell)) + 1 for cell in first[place].tolist()) for place in first])
        return float(sizes[list(places)].sum() / sizes.sum())

    def frames(self, places: Sequence[int], rows: int | None) -> Iterator[pd.DataFrame]:
        size = -1 if rows is None else rows * self.file.size // self.rows
        with self.file.open() as lines:
            number = self.skip_header(lines)
            while block := lines.read(size) + lines.readline():
                block += "".join(self.rest_of_row(block, lines))
                frame, count = self.parse(block.rstrip("\x1a"), number + 1, is_piece=rows is not None)
                number += count
                yield frame

    def skip_header(self, lines: IO[str]) -> int:
        """Read up to the first row, and return how many rows that was."""
        return 0

    def rest_of_row(self, block: str, lines: IO[str]) -> Iterator[str]:
        """The further lines of the row that `block` ends in."""
        yield from ()

    def parse(self, block: str, first: int, is_piece: bool) -> tuple[pd.DataFrame, int]:
        """The rows of whole lines, numbered from `first`, and how many there were with the empty ones."""
        raise NotImplementedError


def lines_of(block: str) -> list[str]:
    """Unlike `splitlines`, this takes no control character within a cell for the end of a line."""
    return block.removesuffix("\n").split("\n")
