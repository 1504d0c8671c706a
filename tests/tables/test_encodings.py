"""Text is UTF-8, with or without a mark, unless `encoding` is given."""

import csv
import gzip
import json
from pathlib import Path

import pytest

from mtl_mwgrad.tables.reading import text
from mtl_mwgrad.tables.reading.opening import open_table
from tests.helpers import mwgrad, newest_run

#: What stands above the rows, and a row.
FORMATS = {
    "CSV": ("town,y\n", "{},1\n"),
    "CSV with Excel's hint": ("sep=;\r\ntown;y\r\n", "{};1\r\n"),
    "aligned": ("town  y\n", "{}  1\n"),
    "JSON Lines": ("", '{{"town": "{}", "y": 1}}\n'),
    "ARFF": ("@relation t\n@attribute town string\n@attribute y real\n@data\n", "{},1\n"),
}
TOWNS = ["Oslo"] * 30 + ["Łódź", "Plzeň"]
CURE = r"name its `encoding`, as in --data\.encoding"


def table(name="CSV", towns=TOWNS):
    head, row = FORMATS[name]
    return head + "".join(map(row.format, towns))


def towns_in(content, encoding=None):
    Path("t").write_bytes(content)
    return open_table(Path("t"), ["town", "y"], encoding=encoding).whole().spelled("town").tolist()


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize(
    ("saved_as", "given"),
    [("utf-8", None), ("utf-8-sig", None), ("utf-8-sig", "UTF8"), ("cp1250", "cp1250"), ("utf-16", "utf-16")],
)
def test_a_file_is_read_in_the_encoding_that_is_given(name, saved_as, given):
    assert towns_in(table(name).encode(saved_as), given) == TOWNS


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_bad_byte_is_named_however_late_it_comes(name, pack, monkeypatch):
    monkeypatch.setattr(text, "_CHARACTERS_AT_ONCE", 50)
    line = FORMATS[name][0].count("\n") + 31
    with pytest.raises(ValueError, match=f"t, line {line}: this is not UTF-8 text.*{CURE}"):
        towns_in(pack(table(name).encode("cp1250")))


@pytest.mark.parametrize(
    ("saved_as", "given"),
    [
        ("cp1252", None),
        ("utf-16", None),
        ("utf-16-le", None),
        ("utf-16-be", None),
        ("utf-16", "cp1252"),
        ("utf-8", "utf-16"),
    ],
)
def test_no_other_encoding_is_guessed(saved_as, given):
    with pytest.raises(ValueError, match=CURE):
        towns_in(table(towns=["Köln"]).encode(saved_as), given)


def test_a_mark_that_contradicts_the_setting_is_refused():
    with pytest.raises(ValueError, match="marked as UTF-8, but `encoding` is cp1250"):
        towns_in(table().encode("utf-8-sig"), "cp1250")


def test_an_unknown_encoding_is_refused():
    with pytest.raises(ValueError, match="no encoding 'western'"):
        towns_in(table().encode(), "western")


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16"])
def test_a_folders_part_in_another_encoding_is_not_left_out(encoding):
    Path("log").mkdir()
    Path("log/a.csv").write_text(table(towns=["Oslo"]))
    Path("log/README.txt").write_text("© The town hall", encoding=encoding)
    assert len(open_table(Path("log"), ["y"]).whole()) == 1
    Path("log/b.txt").write_text(table(), encoding=encoding)
    with pytest.raises(ValueError, match=rf"b\.txt.*{CURE}"):
        open_table(Path("log"), ["y"]).whole()


def test_a_run_goes_on_with_its_table_in_another_encoding(capsys):
    """So it is for a run of an earlier release, which stored no encoding for a file in Windows-1252."""
    rows = "".join(f"{('Köln', 'Orléans')[row % 2]},{row / 7},{row % 2 + row / 50}\n" for row in range(60))
    Path("t.csv").write_text("town,x,y\n" + rows, encoding="utf-8")
    data = ["--data", "TableDataModule", "--data.path", "t.csv", "--data.targets", "{y: regression}"]
    mwgrad("train", *data, "--recipe", "none", "--model.num_particles", 2, "--trainer.max_epochs", 1)
    run = newest_run()
    checkpoint = ["--ckpt_path", run / "checkpoints/last.ckpt"]
    mwgrad("evaluate", *checkpoint, "--output", "before.json")

    Path("t.csv").write_text("town,x,y\n" + rows, encoding="cp1252")
    with pytest.raises(SystemExit):
        mwgrad("evaluate", *checkpoint)
    assert "--data.encoding" in capsys.readouterr().err
    flag = ["--data.encoding", "cp1252"]
    mwgrad("evaluate", *checkpoint, *flag, "--output", "after.json")
    assert json.loads(Path("after.json").read_text()) == json.loads(Path("before.json").read_text())
    mwgrad("predict", *checkpoint, *flag, "t.csv", "--keep", "town", "--output", "out.csv")
    with open("out.csv", encoding="utf-8-sig") as file:
        assert [row["town"] for row in csv.DictReader(file)] == ["Köln", "Orléans"] * 30
    mwgrad("train", "--ckpt_path", "last", *flag, "--trainer.max_epochs", 2)
    assert newest_run() == run
    assert "encoding: cp1252" in (run / "config.yaml").read_text()
