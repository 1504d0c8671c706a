"""The bundled sample stands in for a data set. Mirrors are servers that the tests start on loopback."""

import gc
import gzip
import hashlib
import struct
import threading
import warnings
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest
import torchvision

from mtl_mwgrad.data.benchmarks.sources import FASHION_SAMPLE, FILES, MNIST, default_root, load_source

SAMPLE = FASHION_SAMPLE.installed
SOURCE = replace(FASHION_SAMPLE, name="MNIST", downloader=torchvision.datasets.MNIST, installed=None)
LABELS = gzip.decompress((SAMPLE / f"{FILES[1]}.gz").read_bytes())


@pytest.fixture(autouse=True)
def mirrors(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(torchvision.datasets.MNIST, "mirrors", [])
    checksums = [(f"{name}.gz", hashlib.md5((SAMPLE / f"{name}.gz").read_bytes()).hexdigest()) for name in FILES]
    monkeypatch.setattr(torchvision.datasets.MNIST, "resources", checksums)
    return torchvision.datasets.MNIST.mirrors


@pytest.fixture
def served(mirrors):
    """The folder behind the second of two mirrors. The first has nothing."""
    folder = Path("served").resolve()
    lay_out(folder)
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        mirrors += [f"http://127.0.0.1:{server.server_port}/{path}" for path in ("absent/", "")]
        yield folder
        server.shutdown()
    with warnings.catch_warnings():  # torchvision leaves the connection of a refused request open
        warnings.simplefilter("ignore", ResourceWarning)
        gc.collect()


def lay_out(folder, gzipped=True):
    folder.mkdir(parents=True)
    for name in FILES:
        data = (SAMPLE / f"{name}.gz").read_bytes()
        (folder / (f"{name}.gz" if gzipped else name)).write_bytes(data if gzipped else gzip.decompress(data))


@pytest.mark.parametrize("gzipped", [True, False])
@pytest.mark.parametrize("layout", ["", "MNIST", "MNIST/raw"])
def test_every_layout_is_found(layout, gzipped):
    lay_out(Path("mes données") / layout, gzipped)
    train, test = load_source(SOURCE, Path("mes données"))
    assert (train.pixels.shape, test.labels.bincount().tolist()) == ((4200, 28, 28), [100] * 10)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        (FILES[1], LABELS[:-10], "labels-idx1-ubyte is cut off"),
        (FILES[1], LABELS + b"\0", "labels-idx1-ubyte is cut off"),
        (FILES[1], b"<html>", "labels-idx1-ubyte is .* not an IDX file"),
        (FILES[1], b"", "labels-idx1-ubyte is cut off"),
        (FILES[0], b"\0\0\x08\x03" + struct.pack(">3I", 2**31, 2**31, 28) + b"\0", "images-idx3-ubyte is cut off"),
        (FILES[0], LABELS, "images-idx3-ubyte is .* not an IDX file"),
        (f"{FILES[1]}.gz", gzip.compress(LABELS)[:-50], "labels-idx1-ubyte.gz is cut off"),
        (f"{FILES[1]}.gz", gzip.compress(LABELS)[:-8] + bytes(8), "labels-idx1-ubyte.gz is .*damaged"),
        (FILES[3], LABELS, "t10k-images.* for each of 4,200 labels"),
        (FILES[1], LABELS[:8] + b"\1" + LABELS[9:], "raw holds another data set than MNIST"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_named_and_left_in_place(name, data, message):
    lay_out(Path("root/MNIST/raw"))
    path = Path("root/MNIST/raw") / name
    path.write_bytes(data)
    with pytest.raises(ValueError, match=f"{message}.*replace or remove it"):
        load_source(SOURCE, Path("root"))
    assert path.read_bytes() == data


@pytest.mark.parametrize("difference", [{"training_size": 60_000}, {"first_labels": MNIST.first_labels}])
def test_another_data_set_is_never_taken_instead(difference):
    lay_out(Path("root"))
    with pytest.raises(FileNotFoundError, match=r"--data\.root or MWGRAD_DATA.*quickstart\.yaml"):
        load_source(replace(SOURCE, **difference), Path("root"))


def test_a_download_is_announced_however_quiet_the_log(capsys, caplog):
    caplog.set_level("CRITICAL", "mtl_mwgrad")
    with pytest.raises(FileNotFoundError, match="downloading it failed"):
        load_source(MNIST, Path("empty"))
    assert "Downloading MNIST to empty" in capsys.readouterr().err


def test_missing_files_are_downloaded(served):
    train, _ = load_source(SOURCE, Path("root"))
    assert len(train.labels) == 4200
    assert sorted(path.stem for path in Path("root/MNIST/raw").iterdir()) == sorted(FILES)


def test_a_damaged_download_ends_in_one_line_and_leaves_no_file(served):
    (served / f"{FILES[3]}.gz").write_bytes(b"<html>")
    one_line = r"\A[^\n]*downloading it failed .*corrupted.*--data\.root[^\n]*\Z"
    with pytest.raises(FileNotFoundError, match=one_line):
        load_source(SOURCE, Path("root"))
    assert not list(Path("root/MNIST/raw").iterdir())


def test_the_environment_sets_the_default_root(monkeypatch):
    monkeypatch.setenv("MWGRAD_DATA", "elsewhere")
    assert default_root() == Path("elsewhere")
