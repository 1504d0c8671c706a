"""A table of any size, in one file or many. It is read whole if memory holds it easily, and otherwise in pieces."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.joining import joined
from mtl_mwgrad.tables.reading.names import Header, is_unnamed
from mtl_mwgrad.tables.reading.piece import Piece, Tally
from mtl_mwgrad.tables.reading.reader import Reader
from mtl_mwgrad.tables.reading.reservoir import ALWAYS, Reservoir, row_draws
from mtl_mwgrad.tables.reading.structs import records_above
from mtl_mwgrad.ticker import ticking

log = logging.getLogger(__name__)

#: A table is large beyond either of these.
LARGE_ROWS, LARGE_MEMORY = 400_000, 768 * 2**20
PIECE_ROWS, PIECE_MEMORY = 2**16, 128 * 2**20
#: The sample that decides a large table's schema has as many rows as this many pieces.
SAMPLED_PIECES = 2


class Source:
    """Its `header` has the columns of all files, and then the keys of folders such as `day=2024-01-31`.

    Args:
        folder: Where relative paths in cells start.
        options: Further arguments of each `Table`.
        wanted: The names that are looked for. One within a record that is always null is an empty column.
    """

    def __init__(
        self, readers: list[Reader], path: Path | None, folder: Path, options: dict[str, Any], wanted: Collection[str]
    ) -> None:
        self.readers, self.path, self.folder, self.options = readers, path, folder, options
        self.has_files = readers[0].path != path
        self._partitions = [_partition(each.path, folder) if self.has_files else {} for each in readers]
        self._headers = [Header(each.names, str(each.path or self)) for each in readers]
        self.header = Header(self._names(wanted), str(self))
        self._places = list(range(len(self.header.names)))
        self._stamps = self._stamped()
        #: Rows that stand below each file's header and belong to it, as their cells by the names of the columns.
        self.header_rows: Collection[Mapping[str, str]] = ()
        self.may_be_cut = True

    def __str__(self) -> str:
        return str(self.path or "The table")

    def keep(self, names: Iterable[str]) -> "Source":
        """Read no other columns."""
        self._places = sorted({place for name in names for place in self.header.places(name)})
        return self

    @cached_property
    def is_large(self) -> bool:
        rows, memory = self._extent
        return self.may_be_cut and (rows > LARGE_ROWS or memory > LARGE_MEMORY)

    def whole(self) -> Table:
        return self._whole

    def pieces(self, what: str, encoded_width: int = 0) -> Iterator[Table]:
        """All rows in their order, and never none. `what` is done with them, and may make each so many numbers."""
        if not self.is_large:
            yield self.whole()
            return
        rows, tally = (
            max(min(self._rows_within(self._extent[1]), PIECE_MEMORY // (16 * encoded_width or 1)), 1),
            Tally(),
        )
        steps = ticking(sum(-(-each.rows // rows) for each in self.readers), f"{what} {self}")
        for each, frame in self._frames(rows):
            next(steps, None)
            yield Piece(frame, **self._arguments(each), tally=tally)
        tally.warn()
        if self._stamped() != self._stamps:
            raise ValueError(f"{self} has changed while it was read. Run again once it is complete.")

    def sample(self, must_have: Callable[[Table], Iterable[int]]) -> tuple[Table, np.ndarray | slice]:
        """Random rows, beside those of each piece that it `must_have`, and their places. A small table is its own."""
        if not self.is_large:
            return self.whole(), slice(None)
        kept_share = self.readers[0].kept_share(list(self._own_places(0)))
        reservoir = Reservoir[pd.DataFrame](SAMPLED_PIECES * self._rows_within(kept_share * self._extent[1]))
        random = row_draws()
        start = 0
        for piece in self.pieces("Sampling"):
            draws = random.random(len(piece))
            draws[list(must_have(piece))] = ALWAYS
            reservoir.add(piece.frame, draws, start)
            start += len(piece)
        frames, places = reservoir.kept()
        table = self._joined(frames)
        table.share = len(table) / start
        log.info(f"{self} has {start:,} rows. How its columns are read is decided on {len(table):,} of them.")
        return table, places

    def piece_of(self, frame: pd.DataFrame) -> Table:
        """Some of this table's cells. Nothing is said about them, since a pass over all rows will."""
        return Piece(frame, **self._arguments(self.readers[0]), tally=Tally())

    def refuse(self, name: str, bad: np.ndarray, problem: str) -> NoReturn:
        """As a `Table` does, with `bad` over all rows."""
        for piece in self.pieces("Looking for a faulty cell in"):
            if bad[: len(piece)].any():
                break
            bad = bad[len(piece) :]
        piece.refuse(name, bad, problem)

    def declared_kinds(self) -> dict[int, str]:
        """What the first file's header says of the columns that are read, by their places."""
        kinds = self.readers[0].declared_kinds
        return {place: kinds[own] for own, place in self._own_places(0).items() if own in kinds}

    def declared_values(self) -> set[str]:
        """The categories that a file's header lists for any column that is read."""
        places = ((each, own) for index, each in enumerate(self.readers) for own in self._own_places(index))
        return {value for each, own in places for value in each.declared_values.get(own, ())}

    def leave_out_below_header(self, rows: Collection[Mapping[str, str]]) -> None:
        self.header_rows = rows if self.path else ()
        vars(self).pop("_whole", None)

    @cached_property
    def _whole(self) -> Table:
        return self._joined([frame for _, frame in self._frames(None)])

    @cached_property
    def _extent(self) -> tuple[int, int]:
        memory = sum(each.memory(list(self._own_places(index))) for index, each in enumerate(self.readers))
        return sum(each.rows for each in self.readers), memory

    def _rows_within(self, memory: float) -> int:
        """How many rows make a piece, if all of them take so much `memory`."""
        return max(min(PIECE_ROWS, int(PIECE_MEMORY * self._extent[0] / max(memory, 1))), 1)

    def _names(self, wanted: Collection[str]) -> list[str]:
        names = list(self._headers[0].names)
        if self.has_files:
            others = chain(*(header.names for header in self._headers), *self._partitions)
            names += [name for name in dict.fromkeys(others) if name not in self._headers[0]]
            records = {record for name in names for record in records_above(name)}.difference(wanted)
            names = [name for name in names if not (name in records and self._is_never_filled(name))]
        for name in wanted:
            if any(map(self._is_never_filled, records_above(name))) and name not in Header(names, ""):
                names.append(name)
        return names

    def _is_null(self, index: int, name: str) -> bool:
        return any(map(self.readers[index].is_null, self._headers[index].places(name)))

    def _is_never_filled(self, name: str) -> bool:
        nulls = [self._is_null(index, name) for index, header in enumerate(self._headers) if name in header]
        return bool(nulls) and all(nulls)

    def _own_places(self, index: int) -> dict[int, int]:
        """From the places in one file to those in the `header`."""
        own = self._headers[index]
        if not self.has_files:
            return {place: place for place in self._places if place < len(own.names)}
        names = {place: self.header.names[place] for place in self._places}
        for name in names.values():
            if name not in own and not self._may_lack(index, name):
                raise ValueError(f"{own.owner} lacks the column {name!r} of the other files. Add it, or `ignore` it.")
        return {own.place(name): place for place, name in names.items() if name in own}

    def _may_lack(self, index: int, name: str) -> bool:
        if name in self._partitions[index] or self.readers[index].may_omit_columns or is_unnamed(name):
            return True
        return any(self._is_null(index, record) for record in records_above(name))

    def _frames(self, rows: int | None) -> Iterator[tuple[Reader, pd.DataFrame]]:
        is_empty = True
        for index, each in enumerate(self.readers):
            places, keys = self._own_places(index), self._partitions[index]
            for number, frame in enumerate(each.frames(list(places), rows)):
                if self.has_files or rows:
                    frame = frame[list(places)].set_axis(list(places.values()), axis=1)
                for name in (name for name in keys if self.header.place(name) not in frame):
                    frame[self.header.place(name)] = pd.Series(keys[name], frame.index, "string")
                for place in set(self._places).difference(frame.columns):
                    frame[place] = None
                if self.has_files:
                    frame.index = pd.MultiIndex.from_product([[str(each.path)], frame.index])
                for cells in self.header_rows if number == 0 else ():
                    frame = frame.iloc[1:] if len(frame) and self._begins_with(frame, cells) else frame
                if len(frame):
                    is_empty = False
                    yield each, frame
        if is_empty:
            raise ValueError(f"{self} has a header and no rows.")

    def _begins_with(self, frame: pd.DataFrame, cells: Mapping[str, str]) -> bool:
        first = Table(frame.iloc[:1], header=self.header)
        present = [name for name in cells if name in self.header and self.header.place(name) in frame]
        return bool(present) and all(first.spelled(name).tolist() == [cells[name]] for name in present)

    def _joined(self, frames: list[pd.DataFrame]) -> Table:
        return Table(joined(frames), **self._arguments(self.readers[0]))

    def _arguments(self, reader: Reader) -> dict[str, Any]:
        about = {"semicolons": reader.semicolons, "percentages": reader.percentages}
        return self.options | about | {"path": self.path, "header": self.header, "folder": self.folder}

    def _stamped(self) -> list[tuple[int, int]]:
        states = [each.path.stat() for each in self.readers if each.path]
        return [(state.st_size, state.st_mtime_ns) for state in states]


def _partition(file: Path | None, folder: Path) -> dict[str, str | None]:
    pairs = (
        map(unquote, part.split("=", 1)) for part in Path(file or "").parent.relative_to(folder).parts if "=" in part
    )
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}
