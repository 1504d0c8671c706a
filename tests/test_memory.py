"""A pass whose answers are kept gives its freed memory back as it goes, and `predict` keeps no answers."""

import codecs
import gc
import mmap
import platform
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtl_mwgrad as mw
from mtl_mwgrad import memory
from mtl_mwgrad.reports import predictions
from mtl_mwgrad.tables.embedding_cache import embeddings
from tests.helpers import loader, mwgrad, quiet_trainer, saved, tiny_data, tiny_model

X, TARGETS = tiny_data()
BATCHES = [next(iter(loader(X, TARGETS)))] * memory.BATCHES_PER_RELEASE
MIB = 2**20


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


def survivors_among_freed_memory():
    """Frees about 95 MiB between a few blocks that stay, as a pass's activations are freed between its answers."""
    blocks = [bytearray(b"x") * (MIB // 10) for _ in range(1000)]
    return blocks[19::20]


def embed(_):
    keys = [bytes([index]) for index in range(len(BATCHES))]
    embeddings("cells", keys, lambda _: lambda places: np.ones((len(places), 2)), 1, "cells")


def forward(model):
    return [model.ensemble(inputs) for inputs, _ in BATCHES]


PASSES = {
    "predict": (lambda model: [model.predict(inputs) for inputs, _ in BATCHES], True),
    "test": (lambda model: quiet_trainer().test(model, iter(BATCHES), verbose=False), True),
    "embed": (embed, True),
    "the networks alone": (forward, False),
}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is asked to release memory")
@pytest.mark.parametrize(("run", "releases"), PASSES.values(), ids=PASSES)
def test_a_pass_that_keeps_its_answers_gives_freed_memory_back(run, releases, monkeypatch, tmp_path):
    monkeypatch.setenv("MWGRAD_CACHE", str(tmp_path))
    model = tiny_model()
    survivors = survivors_among_freed_memory()
    before = resident_bytes()
    run(model)
    assert (before - resident_bytes() > 40 * MIB) == releases
    del survivors


@pytest.fixture
def predict():
    """Of so many rows, by a model of 50 labels. The last row's name is the longest, and is not ASCII."""
    frame = pd.DataFrame({"x": np.arange(100) / 100, "y": [f"l{row % 50}|l{row % 7}" for row in range(100)]})
    data = mw.TableDataModule(frame, {"y": "multilabel"})
    trainer = quiet_trainer(max_steps=1)
    trainer.fit(mw.TableRecipe(data, "smooth").model(num_particles=2), data)
    checkpoint = saved(trainer)

    def run(rows, output):
        pd.DataFrame({"x": np.arange(rows) / 100, "name": ["a"] * (rows - 1) + ["Zoë"]}).to_csv("new.csv")
        mwgrad(
            "predict", "new.csv", "--ckpt_path", checkpoint, "--keep", "name", "--batch_size", 32, "--output", output
        )

    return run


def test_answers_in_pieces_are_those_in_one(predict, monkeypatch):
    for name in ("whole", "pieces"):
        for suffix in predictions.WRITERS:
            predict(150, name + suffix)
        monkeypatch.setattr(predictions, "NUMBERS_AT_ONCE", 2000)
        monkeypatch.setattr(predictions, "ROW_GROUP_BYTES", 40_000)
    assert Path("pieces.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert Path("pieces.csv").read_bytes().startswith(codecs.BOM_UTF8)
    assert Path("pieces.json").read_bytes() == Path("whole.json").read_bytes()
    pd.testing.assert_frame_equal(pd.read_parquet("pieces.parquet"), pd.read_parquet("whole.parquet"))
    with np.load("pieces.npz") as pieces, np.load("whole.npz") as whole:
        np.testing.assert_equal(dict(pieces), dict(whole))
        assert (pieces["name"][-1], pieces["y/confidence"].shape) == ("Zoë", (150, 50))


@pytest.mark.parametrize("suffix", predictions.WRITERS)
def test_the_memory_of_predict_does_not_grow_with_the_answers(suffix, predict, monkeypatch):
    monkeypatch.setattr(predictions, "NUMBERS_AT_ONCE", 4000)
    monkeypatch.setattr(predictions, "ROW_GROUP_BYTES", 40_000)
    write, peaks = predictions.WRITERS[suffix], []

    def without_garbage(outputs):
        for place, output in enumerate(outputs):
            if place == 0:
                tracemalloc.reset_peak()  # opening the table takes more than these answers do
            gc.collect(1)  # the suite collects seldom
            yield output

    def traced(outputs, file):
        tracemalloc.start()
        try:
            write(without_garbage(outputs), file)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()

    predict(2, f"p{suffix}")  # it imports what it needs
    monkeypatch.setitem(predictions.WRITERS, suffix, traced)
    for rows in (64, 224):
        predict(rows, f"p{suffix}")
    assert peaks[1] - peaks[0] < 160 * 50 * 4 * 4  # the further answers, as float32
