"""A file is replaced whole, or not at all."""

import os
from pathlib import Path

import pytest

from mtl_mwgrad import files


def contents():
    return {path.name: path.read_text() for path in Path().iterdir()}


def test_a_file_is_replaced_and_nothing_else_is_left():
    Path("kept").write_text("old")
    files.require_writable(Path("kept"))
    files.write_text(Path("kept"), "new")
    assert contents() == {"kept": "new"}


def test_a_refusal_names_its_cure_and_keeps_the_file(monkeypatch):
    """Windows refuses to replace a file that another program has open."""

    def refuse(*paths):
        raise PermissionError(13, "Access is denied")

    Path("kept").write_text("old")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(OSError, match=r"Cannot write .*kept: Access is denied\. Close any program that has it open"):
        files.write_text(Path("kept"), "new")
    assert contents() == {"kept": "old"}
