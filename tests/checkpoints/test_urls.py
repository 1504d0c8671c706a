"""Every route opens a checkpoint at an fsspec URL, and checks it as it would a local one."""

import shutil
from functools import partial
from pathlib import Path

import fsspec
import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.cli.runs.grid import Cell
from mtl_mwgrad.cli.runs.grid_inputs import changed, input_digests
from tests.helpers import (
    FIXTURES,
    PLANTS,
    assert_same_state,
    checkpoint,
    flat,
    loader,
    mwgrad,
    quiet_trainer,
    tiny_data,
    tiny_model,
    train,
)

X, TARGETS = tiny_data(8)
TABLE_MODEL = FIXTURES / "format_1" / "table" / "checkpoints" / "last.ckpt"
IN_MEMORY = "memory://bucket/model.ckpt"
shipped_model = partial(tiny_model, trunk=partial(mw.MLP, 3, 4, 1))


@pytest.fixture(autouse=True)
def _empty_memory():
    yield
    memory = fsspec.filesystem("memory")
    if memory.exists("bucket"):
        memory.rm("bucket", recursive=True)


@pytest.fixture(params=["memory://bucket", "file://", "simplecache::memory://bucket"])
def url(request, tmp_path):
    return f"{request.param}{tmp_path.as_posix()}/model.ckpt"


def upload(content, url=IN_MEMORY):
    with fsspec.open(url, "wb") as file:
        file.write(content)
    return url


def fit_and_save(model, path):
    trainer = quiet_trainer()
    trainer.fit(model, loader(X, TARGETS))
    trainer.save_checkpoint(path, weights_only=False)


def through_a_trainer(url):
    model = shipped_model()
    quiet_trainer().validate(model, loader(X, TARGETS), ckpt_path=url, verbose=False)
    return model


OPENERS = [mw.load, mw.MWGraDModule.load_from_checkpoint, through_a_trainer]


def test_what_lightning_saved_opens_by_every_route(url):
    model = shipped_model()
    fit_and_save(model, url)
    for opener in OPENERS:
        assert_close(opener(url)(X), model(X))


def test_a_damaged_file_is_refused_by_every_route(url):
    model = shipped_model()
    fit_and_save(model, "whole.ckpt")
    weights = model.weights.numpy().tobytes()
    upload(Path("whole.ckpt").read_bytes().replace(weights, bytes(len(weights))), url)
    for opener in OPENERS:
        with pytest.raises(ValueError, match="damaged"):
            opener(url)


def test_a_url_earns_no_trust():
    model = tiny_model()
    fit_and_save(model, IN_MEMORY)
    for opener in OPENERS[:2]:
        with pytest.raises(ValueError, match="--trust"):
            opener(IN_MEMORY)
        assert_close(opener(IN_MEMORY, trust=True)(X), model(X))


def test_an_absent_file_is_named(url):
    with pytest.raises(FileNotFoundError, match=f"no checkpoint at {url}"):
        mw.load(url)


def test_predict_and_evaluate_write_the_same_from_a_url():
    upload(TABLE_MODEL.read_bytes())
    for name, source in {"local": TABLE_MODEL, "remote": IN_MEMORY}.items():
        mwgrad("predict", "--ckpt_path", source, PLANTS, "--output", f"{name}.csv")
        mwgrad("evaluate", "--ckpt_path", source, "--data.path", PLANTS, "--output", f"{name}.json")
    assert Path("remote.csv").read_text() == Path("local.csv").read_text()
    assert Path("remote.json").read_text() == Path("local.json").read_text()


def test_a_file_url_does_not_hide_that_the_output_is_the_checkpoint(capsys):
    path = Path(shutil.copy(TABLE_MODEL, "model.pt2"))
    with pytest.raises(SystemExit):
        mwgrad("export", "--ckpt_path", f"file://{path.absolute().as_posix()}", "--output", path)
    assert "is an input of this command" in capsys.readouterr().err


def test_a_table_at_a_url_is_still_refused(capsys):
    with pytest.raises(SystemExit):
        mwgrad("predict", "--ckpt_path", TABLE_MODEL, "memory://bucket/rows.csv", "--output", "out.csv")
    assert "is a URL" in capsys.readouterr().err


def test_train_resumes_and_fine_tunes_from_a_url():
    first = train("--trainer.max_steps", 2)
    last = first / "checkpoints" / "last.ckpt"
    upload(last.read_bytes())
    tuned = train("--init_from", IN_MEMORY, "--model.optimizer.lr", 0, "--trainer.max_steps", 1)
    trunks = [flat(mw.load(run / "checkpoints" / "last.ckpt").ensemble.trunks) for run in (first, tuned)]
    assert torch.equal(*trunks)

    branch = train("--ckpt_path", IN_MEMORY, "--trainer.max_steps", 3)
    assert branch != first
    assert train("--ckpt_path", f"file://{last.absolute().as_posix()}", "--trainer.max_steps", 3) == first
    assert_same_state(checkpoint(branch), checkpoint(first))


def test_compare_notices_another_checkpoint_at_the_url(url):
    cell = Cell("d", "m", 0, "test", [{"init_from": url}], [])
    upload(b"first", url)
    before = input_digests(cell, [], lambda *_: {})
    upload(b"another", url)
    assert changed(before, input_digests(cell, [], lambda *_: {})) == ["init_from"]
