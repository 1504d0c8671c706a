"""A table of any size, in one file or many, as a sequence of pieces. A small table is a single piece."""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mtl_mwgrad.progress import with_progress
from mtl_mwgrad.tables.reading.cells import Table
from mtl_mwgrad.tables.reading.joining import index_of_files, joined
from mtl_mwgrad.tables.reading.names import Header, is_unnamed
from mtl_mwgrad.tables.reading.reader import Reader
from mtl_mwgrad.tables.reading.reservoir import ALWAYS, Reservoir, row_draws
from mtl_mwgrad.tables.reading.structs import records_above
from mtl_mwgrad.tables.reading.unknown_cells import Tally

log = logging.getLogger(__name__)

#: A table with more rows is cut into pieces. It is also split by a hash, and its rows are not listed in a checkpoint.
LARGE_ROWS = 400_000
#: A table that takes more bytes to read is cut into pieces too.
LARGE_MEMORY = 768 * 2**20
#: The most rows and the most bytes of each piece of a table that is cut.
PIECE_ROWS = 2**16
PIECE_MEMORY = 128 * 2**20
#: About how many bytes each number of a row takes while the row is encoded.
ENCODING_MEMORY = 16
#: The sample that decides a large table's schema has as many rows as this many pieces.
SAMPLED_PIECES = 2


def has_many_rows(rows: int) -> bool:
    return rows > LARGE_ROWS


class Source:
    """An opened table. Its `header` has the columns of all files, then the keys of folders such as `day=2024-01-31`.

    Args:
        readers: One for each file, or one for a table in memory.
        path: The file, folder or pattern that the user gave.
        folder: Where relative paths in cells start.
        options: Further arguments of each `Table`.
        wanted: The names that are looked for. One within a record that is always null is an empty column.
    """

    def __init__(
        self, readers: list[Reader], path: Path | None, folder: Path, options: dict[str, Any], wanted: Collection[str]
    ) -> None:
        self.readers = readers
        self.path = path
        self.folder = folder
        self.options = options
        #: Whether `path` is a folder or a pattern, and not the table's only file.
        self.has_files = readers[0].path != path
        self._partitions = [_partition(reader.path, folder) if self.has_files else {} for reader in readers]
        self._headers = [Header(reader.names, str(reader.path or self)) for reader in readers]
        self.header = Header(self._names(wanted), str(self))
        #: Rows that stand below each file's header and belong to it, as their cells by the names of the columns.
        self.header_rows: Collection[Mapping[str, str]] = ()
        self._kept_places = list(range(len(self.header.names)))
        self._stamps_when_opened = self._stamps()
        self._whole: Table | None = None
        #: What `_own_places` has worked out, by the index of the first of some like files.
        self._places_of_like: dict[int, dict[int, int]] = {}
        #: The frames of the runs of small files that are kept for the next pass, and how many more bytes may be kept.
        self._kept_frames: dict[range, list[pd.DataFrame]] = {}
        self._room = 0

    def __str__(self) -> str:
        return str(self.path or "The table")

    def keep(self, names: Iterable[str]) -> "Source":
        """Read no other columns."""
        self._kept_places = sorted({place for name in names for place in self.header.places(name)})
        self._places_of_like = {}
        self._kept_frames = {}
        return self

    def expect_several_passes(self) -> None:
        """Keep the rows of small files as far as memory allows, since opening one takes longer than using its rows."""
        self._room = LARGE_MEMORY

    def leave_out_below_header(self, rows: Collection[Mapping[str, str]]) -> None:
        """Skip these rows where they stand directly below a file's header."""
        self.header_rows = rows if self.path else ()
        self._whole = None
        self._kept_frames = {}

    @cached_property
    def is_one_piece(self) -> bool:
        return self._memory <= LARGE_MEMORY and not has_many_rows(self._rows)

    def whole(self) -> Table:
        """All rows as one piece, which is read once and then kept."""
        if self._whole is None:
            frames = [frame for _, frame in self._frames(None)]
            self._whole = self._table(joined(frames), self.readers[0])
        return self._whole

    def beginning(self) -> Table:
        """A table that is a single piece, or else the first rows of the first file that has any."""
        if self.is_one_piece:
            return self.whole()
        reader, frame = next(self._frames(self._piece_rows(self._memory)))
        if self.has_files:
            files = frame.index.codes[0]
            frame = frame[files == files[0]]
        return self._table(frame, reader, Tally())

    def pieces(self, activity: str, encoded_width: int = 0) -> Iterator[Table]:
        """All rows in their order, in at least one piece.

        Args:
            activity: What is done with the rows, for the progress bar.
            encoded_width: How many numbers are made of each row. Wide rows come in shorter pieces.
        """
        if self.is_one_piece:
            yield self.whole()
            return
        encodable_rows = PIECE_MEMORY // max(ENCODING_MEMORY * encoded_width, 1)
        rows = max(min(self._piece_rows(self._memory), encodable_rows), 1)
        count = sum(math.ceil(sum(self.readers[index].rows for index in run) / rows) for run in self._runs(rows))
        tally = Tally()
        for reader, frame in with_progress(self._frames(rows), f"{activity} {self}", count):
            yield self._table(frame, reader, tally)
        tally.judge()
        if self._stamps() != self._stamps_when_opened:
            raise ValueError(f"{self} has changed while it was read. Run again once it is complete.")

    def sample(self, must_have: Callable[[Table], Iterable[int]]) -> tuple[Table, np.ndarray]:
        """Random rows that fit into memory together, and their places among all rows. A single piece is its own sample.

        Args:
            must_have: Gives the places of those rows of a piece that are taken in any case.
        """
        if self.is_one_piece:
            return self.whole(), np.arange(len(self.whole()))
        kept_share = self.readers[0].kept_share(list(self._own_places(0)))
        reservoir = Reservoir[pd.DataFrame](SAMPLED_PIECES * self._piece_rows(kept_share * self._memory))
        random = row_draws()
        rows = 0
        for piece in self.pieces("Sampling"):
            draws = random.random(len(piece))
            draws[list(must_have(piece))] = ALWAYS
            reservoir.add(piece.frame, draws, rows)
            rows += len(piece)
        frames, places = reservoir.kept()
        table = self._table(joined(frames), self.readers[0])
        table.share = len(table) / rows
        log.info(f"{self} has {rows:,} rows. How its columns are read is decided on {len(table):,} of them.")
        return table, places

    def piece_of(self, frame: pd.DataFrame) -> Table:
        """A table of some cells from this one. It reports no unknown cells, since a pass over all rows will."""
        return self._table(frame, self.readers[0], Tally())

    def refuse(self, name: str, bad: np.ndarray, problem: str) -> NoReturn:
        """Name the first cell of the column where `bad`, a mask over all rows, holds."""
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
        values: set[str] = set()
        for index, reader in enumerate(self.readers):
            for own in self._own_places(index):
                values.update(reader.declared_values.get(own, ()))
        return values

    @cached_property
    def _rows(self) -> int:
        """The table has no more rows than this."""
        return sum(reader.rows for reader in self.readers)

    @cached_property
    def _memory(self) -> int:
        """About how many bytes it would take to read the kept columns at once."""
        return sum(reader.memory(list(self._own_places(index))) for index, reader in enumerate(self.readers))

    def _piece_rows(self, memory: float) -> int:
        """How many rows make a piece, if all rows together take so many bytes of `memory`."""
        fitting_rows = int(PIECE_MEMORY * self._rows / max(memory, 1))
        return max(min(PIECE_ROWS, fitting_rows), 1)

    def _names(self, wanted: Collection[str]) -> list[str]:
        names = list(self._headers[0].names)
        if self.has_files:
            others = chain(*(header.names for header in self._headers), *self._partitions)
            names += [name for name in dict.fromkeys(others) if name not in self._headers[0]]
            # A record that is null throughout one file is a column there, where the other files have its fields.
            records = {record for name in names for record in records_above(name)}.difference(wanted)
            names = [name for name in names if not (name in records and self._is_never_filled(name))]
        for name in wanted:
            if "." in name and any(map(self._is_never_filled, records_above(name))) and name not in Header(names, ""):
                names.append(name)
        return names

    def _is_null(self, index: int, name: str) -> bool:
        return any(map(self.readers[index].is_null, self._headers[index].places(name)))

    def _is_never_filled(self, name: str) -> bool:
        nulls = [self._is_null(index, name) for index, header in enumerate(self._headers) if name in header]
        return bool(nulls) and all(nulls)

    @cached_property
    def _first_like(self) -> list[int]:
        """For each file, the index of the first in the row of like files that it stands in."""
        firsts = [0]
        for before, index in pairwise(range(len(self.readers))):
            has_same_keys = self._partitions[index].keys() == self._partitions[before].keys()
            is_like = has_same_keys and self.readers[index].is_like(self.readers[before])
            firsts.append(firsts[-1] if is_like else index)
        return firsts

    def _runs(self, rows: int | None) -> list[range]:
        """The indices of the files that are read together: like files that fill a piece, or all if `rows` is None.

        The runs do not depend on the number of `rows`, so those of one pass serve the next.
        """
        most_rows = math.inf if rows is None else self._piece_rows(self._memory)
        starts = []
        rows_of_run = 0
        for index, reader in enumerate(self.readers):
            rows_of_run += reader.rows
            if self._first_like[index] == index or rows_of_run > most_rows:
                starts.append(index)
                rows_of_run = reader.rows
        return [range(start, stop) for start, stop in pairwise([*starts, len(self.readers)])]

    def _own_places(self, index: int) -> dict[int, int]:
        """From the place of each kept column in the file with this `index` to its place in the `header`."""
        first = self._first_like[index]
        if first not in self._places_of_like:
            self._places_of_like[first] = self._find_places(first)
        return self._places_of_like[first]

    def _find_places(self, index: int) -> dict[int, int]:
        own = self._headers[index]
        if not self.has_files:
            width = len(own.names)
            return {place: place for place in self._kept_places if place < width}
        places = {}
        for place in self._kept_places:
            name = self.header.names[place]
            if name in own:
                places[own.place(name)] = place
            elif not self._may_lack(index, name):
                raise ValueError(f"{own.owner} lacks the column {name!r} of the other files. Add it, or `ignore` it.")
        return places

    def _may_lack(self, index: int, name: str) -> bool:
        if name in self._partitions[index] or self.readers[index].may_omit_columns or is_unnamed(name):
            return True
        return any(self._is_null(index, record) for record in records_above(name))

    def _frames(self, rows: int | None) -> Iterator[tuple[Reader, pd.DataFrame]]:
        """About so many `rows` at a time, or as many as can be. Columns are called by their places in the `header`."""
        is_empty = True
        for run in self._runs(rows):
            frames = self._frames_of_file(run, rows) if len(run) == 1 else self._frames_of_run(run, rows)
            for frame in frames:
                if len(frame):
                    is_empty = False
                    yield self.readers[run[0]], frame
        if is_empty:
            raise ValueError(f"{self} has a header and no rows.")

    def _frames_of_file(self, run: range, rows: int | None) -> Iterator[pd.DataFrame]:
        reader = self.readers[run[0]]
        for number, frame in enumerate(reader.frames(list(self._own_places(run[0])), rows)):
            if self.has_files:
                frame = frame.set_axis(index_of_files([reader.path], [len(frame)], frame.index))
            frame = self._with_all_columns(frame, run, is_cut=bool(rows))
            yield frame if number else self._without_header_rows(frame)

    def _frames_of_run(self, run: range, rows: int | None) -> Iterator[pd.DataFrame]:
        frames = self._kept_frames.get(run)
        if frames is None:
            readers = self.readers[run.start : run.stop]
            places = list(self._own_places(run[0]))
            frames = []
            for frame in readers[0].frames_of_all(readers, places):
                frames.append(self._without_header_rows(self._with_all_columns(frame, run, is_cut=True)))
            if rows and self._room > 0:
                # The readers know the size of lists, and only the frames know that of a text which is often repeated.
                self._room -= sum(reader.memory(places) for reader in readers)
                self._room -= sum(frame.memory_usage(index=False).sum() for frame in frames)
                self._kept_frames[run] = frames
        for frame in frames:
            step = rows or len(frame) or 1
            for start in range(0, len(frame), step):
                yield frame.iloc[start : start + step]

    def _with_all_columns(self, frame: pd.DataFrame, run: range, is_cut: bool) -> pd.DataFrame:
        """The kept columns. One that the files lack has the values that their folders' names give, or else is empty."""
        places = self._own_places(run[0])
        # A single file that is read whole keeps its other columns, since they may show its decimal mark.
        if self.has_files or is_cut:
            frame = frame[list(places)].set_axis(list(places.values()), axis=1)
        for name in self._partitions[run[0]]:
            if self.header.place(name) not in frame:
                by_file = {str(self.readers[index].path): self._partitions[index][name] for index in run}
                values = pd.array([by_file[file] for file in frame.index.levels[0]], "string")
                frame[self.header.place(name)] = values.take(frame.index.codes[0])
        for place in set(self._kept_places).difference(frame.columns.tolist()):
            frame[place] = None
        return frame

    def _without_header_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The `frame` has the first rows of each of its files."""
        for cells in self.header_rows:
            files = frame.index.codes[0] if self.has_files else np.zeros(len(frame))
            firsts = np.flatnonzero(np.diff(files, prepend=-1))
            unwanted = firsts[self._have_cells(frame.iloc[firsts], cells)]
            if len(unwanted):
                frame = frame.iloc[np.delete(np.arange(len(frame)), unwanted)]
        return frame

    def _have_cells(self, frame: pd.DataFrame, cells: Mapping[str, str]) -> np.ndarray:
        """Per row, whether it has those of the `cells` for which there are columns."""
        table = Table(frame, header=self.header)
        present = [name for name in cells if name in self.header and self.header.place(name) in frame]
        are_equal = np.full(len(frame), bool(present))
        for name in present:
            are_equal &= table.spelled(name).where(cells[name].__eq__)
        return are_equal

    def _table(self, frame: pd.DataFrame, reader: Reader, tally: Tally | None = None) -> Table:
        return Table(
            frame,
            path=self.path,
            header=self.header,
            folder=self.folder,
            semicolons=reader.semicolons,
            percentages=reader.percentages,
            tally=tally,
            **self.options,
        )

    def _stamps(self) -> list[tuple[int, int]]:
        """Each file's size and the time of its last change."""
        states = [reader.path.stat() for reader in self.readers if reader.path]
        return [(state.st_size, state.st_mtime_ns) for state in states]


def _partition(file: Path | None, folder: Path) -> dict[str, str | None]:
    """The cells that folders such as `day=2024-01-31` give to all rows of a file below them."""
    cells: dict[str, str | None] = {}
    for part in Path(file or "").parent.relative_to(folder).parts:
        if "=" in part:
            name, value = map(unquote, part.split("=", 1))
            cells[name] = None if value == "__HIVE_DEFAULT_PARTITION__" else value
    return cells
