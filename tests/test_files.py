"""Windows refuses to replace or delete a file that another program has open."""

import os
from pathlib import Path

import pytest

from mtl_mwgrad import files
from mtl_mwgrad.data.benchmarks import download


@pytest.fixture
def refuse(monkeypatch):
    def install(owner, name, times):
        original, refusals = getattr(owner, name), [PermissionError(13, "Access is denied")] * times

        def busy(*arguments, **options):
            if refusals:
                raise refusals.pop()
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, busy)

    return install


@pytest.fixture(params=["replacing", "download"])
def write_new(request, monkeypatch):
    """Writes "new" over the file `kept`."""
    Path("kept").write_text("old")
    if request.param == "replacing":
        return lambda: files.write_text(Path("kept"), "new")

    def fetch(url, path):
        path.write_text("new")
        return ""

    monkeypatch.setattr(download, "_try_url", fetch)
    return lambda: download.download("MNIST", "kept", Path())


def test_a_replace_that_is_refused_for_a_moment_is_tried_again(write_new, refuse):
    refuse(os, "replace", 3)
    write_new()
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"kept": "new"}


def test_a_lasting_refusal_names_its_cure_and_keeps_the_file(write_new, refuse, monkeypatch):
    monkeypatch.setattr(files, "SECONDS_OF_RETRIES", 0.1)
    refuse(os, "replace", 1000)
    with pytest.raises(OSError, match=r"Cannot write .*kept: Access is denied\. Close any program that has it open"):
        write_new()
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"kept": "old"}


def test_the_probe_of_a_folder_waits_too(refuse):
    refuse(Path, "unlink", 2)
    files.require_writable(Path("output.csv"))
    assert not list(Path().iterdir())
