import logging
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from mtl_mwgrad.tables import embedding_cache
from mtl_mwgrad.tables.embedding_cache import embeddings, of_files

FILE = Path("cache/test.v2.sqlite")
KEYS = [bytes([key]) for key in range(40)]
VECTORS = np.random.default_rng(0).normal(size=(40, 2000)).astype("<f4")


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("MWGRAD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(logging.getLogger("mtl_mwgrad"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("mtl_mwgrad"), "propagate", False)
    caplog.set_level(logging.WARNING, "mtl_mwgrad")


def embedded(count=40):
    """Checks the first cells' vectors, and returns the places of those that had to be made."""
    made = []

    def embed(places):
        made.extend(places)
        return VECTORS[places]

    np.testing.assert_array_equal(embeddings("test", KEYS[:count], lambda device: embed, 4, "cells"), VECTORS[:count])
    return sorted(made)


def execute(*statement):
    with closing(sqlite3.connect(FILE)) as database, database:
        database.execute(*statement)


def connect_with(pragma, monkeypatch):
    """File permissions would not hold back root."""

    def connect(*arguments, connect=sqlite3.connect, **options):
        (database := connect(*arguments, **options)).execute(f"PRAGMA {pragma}")
        return database

    monkeypatch.setattr(sqlite3, "connect", connect)


@pytest.mark.parametrize("pragma", ["query_only = true", "max_page_count = 1"], ids=["read-only", "full"])
def test_a_cache_that_takes_nothing_new_still_serves_what_it_has(pragma, monkeypatch, caplog):
    embedded(8)
    connect_with(pragma, monkeypatch)
    assert embedded(8) == []
    with pytest.warns(UserWarning, match="MWGRAD_CACHE") as warned:
        assert embedded() == list(range(8, 40))
    assert len(warned) == 1
    assert embedded(8) == []
    assert not caplog.messages


def test_no_home_folder_is_needed(monkeypatch):
    def no_home():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setattr(Path, "home", no_home)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    embedded()
    assert embedded() == []
    monkeypatch.delenv("MWGRAD_CACHE")
    with pytest.warns(UserWarning, match="Could not determine home"):
        assert len(embedded()) == 40


def test_a_zeroed_block_in_a_vector_is_noticed():
    embedded()
    content = FILE.read_bytes()
    start = content.index(VECTORS[7].tobytes()[:32])
    FILE.write_bytes(content[:start] + bytes(64) + content[start + 64 :])
    assert len(embedded()) == 40
    assert embedded() == []


@pytest.mark.parametrize(
    "vector", [VECTORS[8].tobytes(), b"cut", "text", 5, None], ids=["another", "cut", "text", "number", "nothing"]
)
def test_a_row_that_holds_something_else_is_noticed(vector):
    embedded()
    execute("UPDATE results SET value = ? WHERE key = ?", [vector, KEYS[7]])
    assert len(embedded()) == 40


@pytest.mark.parametrize("kept", [0, 40_000, 200_000])
def test_a_damaged_file_is_named_and_made_again(kept, caplog):
    embedded()
    FILE.write_bytes(FILE.read_bytes()[:kept] + b"not a database" * 20)
    assert len(embedded()) == 40
    assert "test.v2.sqlite, was damaged" in caplog.text
    assert embedded() == []


def test_a_sound_row_under_another_key_is_noticed():
    embedded()
    execute("DELETE FROM results WHERE key = ?", [KEYS[7]])
    execute("UPDATE results SET key = ? WHERE key = ?", [KEYS[7], KEYS[8]])
    assert len(embedded()) == 40


def test_a_row_without_a_checksum_does_not_count():
    embedded()
    execute("UPDATE results SET checksum = NULL")
    assert len(embedded()) == 40


@pytest.mark.parametrize(
    ("old", "new"), [(b"CREATE TABLE res", b"CREATE \xff\xfe\xff\xfe\xff res"), (b"value BLOB", b"valua BLOB")]
)
def test_a_damaged_schema_is_made_again(old, new, caplog):
    embedded()
    FILE.write_bytes(FILE.read_bytes().replace(old, new))
    assert len(embedded()) == 40
    assert "test.v2.sqlite, was damaged" in caplog.text
    assert embedded() == []


@pytest.fixture
def _open_umask():
    before = os.umask(0)
    yield
    os.umask(before)


def modes():
    return {path.name: path.stat().st_mode & 0o777 for path in [FILE.parent, *FILE.parent.iterdir()]}


@pytest.mark.usefixtures("_open_umask")
def test_a_new_cache_is_its_owners_alone(monkeypatch):
    monkeypatch.setattr(embedding_cache, "SETTLING_TIME", -1)
    Path("photo").write_bytes(b"pixels")
    embedded()
    of_files("photos", {0: Path("photo")}, lambda row: b"pixels", 0, "Reading")
    assert modes() == {"cache": 0o700, "test.v2.sqlite": 0o600, "photos.v2.sqlite": 0o600}
    FILE.write_bytes(b"not a database" * 20)
    embedded()
    assert modes()["test.v2.sqlite"] == 0o600


def test_a_file_that_others_could_read_is_closed_and_a_users_folder_is_left_as_it_is():
    embedded()
    FILE.chmod(0o644)
    FILE.parent.chmod(0o755)
    assert embedded() == []
    assert modes() == {"cache": 0o755, "test.v2.sqlite": 0o600}


@pytest.mark.parametrize("is_writable", [True, False])
def test_another_users_file_gets_nothing_new(is_writable, monkeypatch):
    def refuse(path, mode):
        raise PermissionError("Operation not permitted")

    embedded(8)
    FILE.chmod(0o666)
    content = FILE.read_bytes()
    monkeypatch.setattr(Path, "chmod", refuse)
    monkeypatch.setattr(os, "access", lambda path, mode: is_writable)
    if is_writable:
        with pytest.warns(UserWarning, match="MWGRAD_CACHE"):
            assert len(embedded()) == 40
    else:
        assert embedded(8) == []
    assert FILE.read_bytes() == content
