"""Each part of a folder's table is read, and read once."""

from pathlib import Path

import pandas as pd
import pytest

from mtl_mwgrad.tables.reading.opening import open_table


def write(name, start):
    """Two rows, in the format that the name says."""
    frame = pd.DataFrame({"x": [start, start + 1], "y": [0, 1]})
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    if ".parq" in name:
        frame.to_parquet(name)
    elif ".json" in name:
        frame.to_json(name, orient="records", lines=True)
    elif ".xlsx" in name:
        frame.to_excel(name, index=False)
    else:
        frame.to_csv(name, index=False)


def rows_of(path):
    return sorted(open_table(Path(path), ["x", "y"]).whole().numbers("x").tolist())


@pytest.mark.parametrize("path", ["log", "log/*", "log/**"])
@pytest.mark.parametrize(
    "name",
    [
        *("b.csv.gz", "b.csv.zip", "b.zip", "b.gz", "b.CSV.xz", "b.parquet.gzip", "b.parq"),
        *("b.json", "b.txt", "b.xlsx", "b", "_b.csv", "part-r-00000"),
    ],
)
def test_every_part_is_read(name, path):
    write(f"log/{name}", 2)
    assert rows_of(path) == [2, 3]
    write("log/a.csv", 0)
    assert rows_of(path) == [0, 1, 2, 3]


def test_a_partition_may_begin_with_an_underscore():
    write("log/_day=3/a.csv", 0)
    assert open_table(Path("log"), ["y"]).whole().numbers("_day").tolist() == [3, 3]


def test_what_lies_beside_the_parts_is_left_out(caplog):
    for name in ("a.csv", "a.csv.bak", ".b.csv", "_temporary/c.csv", "_metadata"):
        write(f"log/{name}", 0)
    for name, text in {
        "README.txt": "x is a size",
        "info.json": '{"x": 2, "y": 1}',
        "LICENSE": "",
        "_SUCCESS": "",
    }.items():
        Path("log", name).write_text(text)
    assert rows_of("log") == [0, 1]
    assert "LICENSE, README.txt, a.csv.bak, info.json" in caplog.text


@pytest.mark.parametrize(
    ("name", "content"), [("b.feather", b"ARROW1\0\0"), ("b.csv.zst", b"\x28\xb5\x2f\xfd"), ("b.zip", b"PK\3\4")]
)
def test_a_part_that_cannot_be_read_is_refused(name, content):
    write("log/a.csv", 0)
    Path("log", name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        rows_of("log")


@pytest.mark.parametrize("twin", ["a.csv.gz", "a.zip", "a.parquet", "a.xlsx"])
def test_a_part_in_two_forms_is_refused(twin):
    write("log/a.csv", 0)
    write(f"log/{twin}", 0)
    with pytest.raises(ValueError, match="count twice"):
        rows_of("log")
    assert rows_of("log/*.csv") == [0, 1]


@pytest.mark.parametrize("path", ["log", "log/*", "log/**/*.csv"])
def test_links_are_followed_and_count_once(path):
    write("log/own/a.csv", 0)
    write("disk/b.csv", 2)
    write("disk/more/c.csv", 4)
    links = {"own/b.csv": "disk/b.csv", "own/more": "disk/more", "latest": "log/own", "own/up": "log/own"}
    for link, target in links.items():
        Path("log", link).symlink_to(Path(target).absolute())
    assert rows_of(path) == [0, 1, 2, 3, 4, 5]
    assert open_table(Path(path), ["y"]).whole().row(0) == "log/own/a.csv, row 2"


def test_a_link_to_nothing_is_refused():
    write("log/a.csv", 0)
    Path("log/march").symlink_to("unmounted")
    with pytest.raises(FileNotFoundError, match="march is a link to nothing"):
        rows_of("log")


@pytest.mark.parametrize("path", ["lake/t", "lake", "lake/t/data", "lake/t/*/*.parquet", "linked"])
@pytest.mark.parametrize(
    ("mark", "kind"),
    [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_a_table_with_a_log_of_versions_is_refused(mark, kind, path):
    write("lake/t/data/a.parquet", 0)
    write(f"lake/t/{mark}", 0)
    Path("linked").symlink_to("lake/t/data")
    with pytest.raises(ValueError, match=f"{kind}.*save it as Parquet in another folder"):
        rows_of(path)
    write("lake/export/a.parquet", 0)
    assert rows_of("lake/export") == rows_of("lake/t/data/a.parquet") == [0, 1]
