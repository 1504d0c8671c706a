"""The bundled sample stands in for a data set. Mirrors are servers that the tests start on loopback."""

import gzip
import socket
import struct
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest
import torchvision

import mtl_mwgrad as mw
from mtl_mwgrad.data.benchmarks import download
from mtl_mwgrad.data.benchmarks.sources import FASHION_SAMPLE, FILES, MNIST, default_root, load_source

SAMPLE = FASHION_SAMPLE.installed
SOURCE = replace(FASHION_SAMPLE, name="MNIST", installed=None)
LABELS = gzip.decompress((SAMPLE / f"{FILES[1]}.gz").read_bytes())


@pytest.fixture(autouse=True)
def mirrors(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(torchvision.datasets.MNIST, "mirrors", [])
    return torchvision.datasets.MNIST.mirrors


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
    ("data", "message"),
    [
        (LABELS[:-10], "claims 4,200 bytes"),
        (gzip.compress(LABELS)[:-50], "cut off or damaged"),
        (b"\0\0\x08\x03" + struct.pack(">3I", 2**31, 2**31, 28), "its header claims"),
        (LABELS + b"\0", "holds more"),
        (LABELS[:-1] + b"\x0b", "checksum differs"),
        (b"<html>", "not an IDX file"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_named_and_left_in_place(data, message):
    lay_out(Path("root/MNIST/raw"), gzipped=False)
    path = Path("root/MNIST/raw") / FILES[1]
    path.write_bytes(data)
    with pytest.raises(ValueError, match=f"{FILES[1]}.*{message}"):
        load_source(SOURCE, Path("root"))
    assert path.read_bytes() == data


def test_another_data_set_is_never_taken_instead():
    lay_out(Path("root"))
    with pytest.raises(FileNotFoundError, match=r"--data\.root or MWGRAD_DATA.*quickstart\.yaml"):
        load_source(MNIST, Path("root"))


def test_a_download_is_announced_however_quiet_the_log(mirrors, capsys, caplog):
    caplog.set_level("CRITICAL", "mtl_mwgrad")
    with pytest.raises(FileNotFoundError, match="downloading it failed"):
        load_source(MNIST, Path("empty"))
    assert "Downloading MNIST's train-images" in capsys.readouterr().err


def test_missing_files_are_downloaded(mirrors):
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=SAMPLE)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        mirrors += [f"http://127.0.0.1:{server.server_port}/{folder}" for folder in ("absent/", "")]
        train, _ = load_source(SOURCE, Path("root"))
        server.shutdown()
    assert len(train.labels) == 4200
    assert sorted(path.stem for path in Path("root/MNIST/raw").iterdir()) == sorted(FILES)


def test_a_silent_mirror_is_given_up(mirrors, monkeypatch):
    monkeypatch.setattr(download, "PATIENCE", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        mirrors.append(f"http://127.0.0.1:{silent.getsockname()[1]}/")
        with pytest.raises(FileNotFoundError, match="no answer"):
            mw.MultiMNIST("root").prepare_data()


def test_the_environment_sets_the_default_root(monkeypatch):
    monkeypatch.setenv("MWGRAD_DATA", "elsewhere")
    assert default_root() == Path("elsewhere")
