"""Which of the files under a folder or a pattern are the parts of its table."""

import glob
import logging
import re
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path

from mtl_mwgrad.checks import listed
from mtl_mwgrad.folders import files_under
from mtl_mwgrad.tables.reading.header_search import HEADER_ROWS
from mtl_mwgrad.tables.reading.json_lines import JsonLinesReader
from mtl_mwgrad.tables.reading.names import Header, is_pattern
from mtl_mwgrad.tables.reading.reader import FORMATS, Reader
from mtl_mwgrad.tables.reading.text import EncodingError

log = logging.getLogger(__name__)

_PACKING = r"(?:\.(?:gz|gzip|bz2|xz|zip|zst|zstd|lz4|snappy|deflate|br|7z|tgz|tar(?:\.gz)?))?"
#: These are parts by their names, so one that cannot be read is refused. Hive's and Hadoop's have no suffix.
_PART = re.compile(
    r"(?i)(?:(.*)\.(?:parquet|parq|pq|[ct]sv|jsonl|ndjson|arff|feather|arrow|orc|avro)"
    rf"|([0-9][0-9_]*(?:_copy_[0-9]+)?|part-(?:[mr]-)?[0-9-]+)){_PACKING}"
)
#: These are parts if they have the table's columns. Otherwise they are its notes, its photos or its licence.
_MAYBE_PART = re.compile(rf"(?i)(?:(.*)\.(?:txt|dat|data|tab|psv|json|xlsx)|(.*)(?=\.)|([^._][^.]*)){_PACKING}")
#: Tables whose log says which files count: what marks the folder, the name, and a call that reads it.
_VERSIONED = [
    ("_delta_log", "a Delta Lake", "deltalake.DeltaTable(folder).to_pyarrow_table()"),
    ("metadata/*.metadata.json*", "an Iceberg", "pyiceberg's table.scan().to_arrow()"),
    (".hoodie", "a Hudi", "Spark"),
]


def open_parts(path: Path, wanted: Collection[str], open_file: Callable[[Path], Reader]) -> list[Reader]:
    """A reader for each part, in the order of their names. A file is its own only part."""
    if path.is_file():
        return [open_file(path)]
    files = files_under(path)
    _refuse_versioned_tables(files)
    pattern_has_suffix = glob.has_magic(path.name) and not path.is_dir() and "." in path.name  # as *.txt has
    parts = {file: open_file(file) for file in files if pattern_has_suffix or _is_part_by_name(file)}

    first = next(iter(parts.values()), None)
    columns = list(first.names) if first else [name for name in wanted if not is_pattern(name)]
    for file in files:
        if file not in parts:
            part = _opened_if_it_has(columns, file, open_file)
            if part:
                parts[file] = part
    if not parts:
        raise FileNotFoundError(f"There is no table at {path}. Give a file of {FORMATS}, or a folder or a pattern.")
    _refuse_twins(parts)

    others = [file.name for file in files if file not in parts and not file.name.startswith("_")]
    if others:
        log.warning("%s: left out, since they are no parts of the table: %s.", path, listed(others))
    return [parts[file] for file in sorted(parts)]


def _refuse_versioned_tables(files: Collection[Path]) -> None:
    """Their folders keep the rows of earlier versions too. A pattern or a link may reach into one."""
    parts = [file for file in files if file.suffix.lower() in (".parquet", ".orc", ".avro")]
    holders = {folder.resolve() for folder in {file.parent for file in parts}}
    holders |= {file.resolve().parent for file in parts if file.is_symlink()}
    folders = holders.union(*(holder.parents for holder in holders))
    for folder in sorted(folders):
        for mark, kind, call in _VERSIONED:
            if glob.glob(mark, root_dir=folder):
                raise ValueError(
                    f"{folder} is {kind} table, whose files also hold rows that were deleted or replaced. "
                    f"Read it with {call}, and pass that table or save it as Parquet in another folder."
                )


def _is_part_by_name(file: Path) -> bool:
    """An underscore marks what a writer keeps beside the parts. An archive goes by the names that it holds."""
    if file.name.startswith("_"):
        return False
    if _PART.fullmatch(file.name):
        return True
    if file.suffix.lower() != ".zip":
        return False
    try:
        with zipfile.ZipFile(file) as archive:
            return any(_PART.fullmatch(Path(name).name) for name in archive.namelist() if not name.endswith("/"))
    except zipfile.BadZipFile:
        return True


def _opened_if_it_has(columns: Collection[str], file: Path, open_file: Callable[[Path], Reader]) -> Reader | None:
    """The file's reader, if its name allows it to be a part and it has most of the `columns`."""
    if _stem(file) is None:
        return None
    try:
        reader = open_file(file)
    except EncodingError as error:
        # A part in another encoding must not be lost, while a licence in another encoding does no harm.
        if any(_names_most(columns, line) for line in error.start.splitlines()[:HEADER_ROWS]):
            raise
        return None
    except ValueError:
        return None
    if isinstance(reader, JsonLinesReader) and reader.rows == 1 and not file.name.startswith("part-"):
        return None  # one object describes a table, as in {"x": "float", "y": "int"}
    header = Header(reader.names, str(file))
    return reader if _is_most([name in header for name in columns]) else None


def _names_most(columns: Collection[str], line: bytes) -> bool:
    """Whether a line that could not be decoded names most of the `columns`, as far as its ASCII letters show."""
    words = _ascii_words(line)
    return _is_most([_ascii_words(name.encode()) <= words for name in columns])


def _ascii_words(text: bytes) -> set[bytes]:
    """UTF-16 has a zero byte beside each letter."""
    return set(re.findall(b"[a-z0-9]+", text.replace(b"\0", b"").lower()))


def _is_most(are_found: list[bool]) -> bool:
    return not are_found or sum(are_found) > len(are_found) / 2


def _stem(file: Path) -> str | None:
    """The name without its format and its packing, or None if no part is called so."""
    found = _PART.fullmatch(file.name) or _MAYBE_PART.fullmatch(file.name)
    return "".join(found.groups("")) if found else None


def _refuse_twins(files: Collection[Path]) -> None:
    first: dict[tuple[Path, str], Path] = {}
    for file in files:
        other = first.setdefault((file.parent, _stem(file) or file.name), file)
        if other != file:
            raise ValueError(
                f"{other} and {file.name} may be one part in two forms, whose rows would count twice. "
                f"Give a pattern such as {file.parent / '*'}{other.suffix}, or rename one if they differ."
            )
