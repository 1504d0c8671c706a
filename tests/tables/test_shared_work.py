"""Which device embeds, and how the ranks share the reading of photos."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from PIL import Image

import mtl_mwgrad as mw
from mtl_mwgrad.tables import embedding_cache
from mtl_mwgrad.tables.columns import photo_files
from tests.helpers import mwgrad, newest_run, quiet_trainer
from tests.tiny_encoders import save_tiny_resnet


@pytest.fixture
def table(monkeypatch):
    """Of photos that count as large and old."""
    os.environ["MWGRAD_CACHE"] = os.path.abspath("cache")
    monkeypatch.setattr(embedding_cache, "SETTLING_TIME", -1)
    for row in range(20):
        Image.fromarray(np.random.default_rng(row).integers(0, 255, (100, 100, 4), np.uint8)).save(f"{row}.png")
    pd.DataFrame({"file": [f"{row}.png" for row in range(20)], "y": range(20)}).to_csv("photos.csv", index=False)
    return partial(mw.TableDataModule, "photos.csv", {"y": "regression"})


@pytest.fixture
def encoder():
    return {"image_encoder": save_tiny_resnet("pixels"), "photo_size": 32}


@pytest.mark.parametrize("route", ["frozen", "finetuned", "pixels"])
def test_a_later_rank_opens_only_the_photos_that_have_changed(route, table, encoder, monkeypatch):
    pixels = {"image_column": "file", "image_size": 8}
    table = partial(table, **pixels if route == "pixels" else encoder | {"finetune": route == "finetuned"})
    first, read = table(), set()
    first.prepare_data()
    for owner, name in [(Image, "open"), (photo_files, "_content")]:
        monkeypatch.setattr(owner, name, partial(lambda f, path: read.add(str(path)) or f(path), getattr(owner, name)))
    later = table()
    assert later.schema == first.schema
    assert later.split_record == first.split_record
    assert not read
    if route != "finetuned":
        assert torch.equal(later.dataset("all").inputs, first.dataset("all").inputs)
    Path("7.png").write_bytes(Path("7.png").read_bytes()[:35_000])
    with pytest.raises(ValueError, match=r"row 9.*7\.png"):
        table().prepare_data()


def test_a_file_that_has_just_changed_is_read_each_time(table, monkeypatch):
    monkeypatch.setattr(embedding_cache, "SETTLING_TIME", 1000)
    table(image_column="file", image_size=8).prepare_data()
    assert not Path("cache").exists()


def test_each_gpu_embeds_its_part_in_a_process_of_its_own(table, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(embedding_cache, "BATCHES_PER_DEVICE", 2)

    def start(device):
        return lambda places: np.array([[place, device.index, os.getpid()] for place in places])

    with mw.embedding_on("cuda:1", "cuda:3"):
        places, gpus, processes = embedding_cache.embeddings("a", [b"%d" % n for n in range(40)], start, 4, "cells").T
    assert (places.tolist(), sorted(gpus)) == (list(range(40)), [1] * 20 + [3] * 20)
    assert len({*processes, os.getpid()}) == 3


def test_the_trainer_or_the_model_chooses_the_device_and_tf32_is_off(table, encoder, monkeypatch):
    """The CPU has an index here, by which a chosen device is told from the default."""
    asked, switches, choose = [], set(), embedding_cache._devices
    monkeypatch.setattr(embedding_cache, "_stored", lambda database, keys: {})
    monkeypatch.setattr(embedding_cache, "_devices", lambda most: asked.append(choose(most)[0]) or asked[-1:])
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    monkeypatch.setattr("lightning.pytorch.strategies.SingleDeviceStrategy.root_device", torch.device("cpu", 0))
    forward = mw.ImageBackbone.forward
    monkeypatch.setattr(
        mw.ImageBackbone, "forward", lambda *given: switches.add(torch.backends.cudnn.allow_tf32) or forward(*given)
    )

    def devices():
        return {str(asked.pop()) for _ in list(asked)}

    model = mw.TableRecipe(table(**encoder), "noisy").model(num_particles=2)
    assert devices() == {"cpu"}
    quiet_trainer(max_steps=1).fit(model, table(**encoder))
    assert devices() == {"cpu:0"}
    flags = [part for key, value in encoder.items() for part in (f"--data.{key}", value)]
    flags += ["--data.path", "photos.csv", "--data.targets", "{y: regression}", "--trainer.accelerator", "cpu"]
    for recipe in ("noisy", "none"):
        mwgrad("train", "--data", "TableDataModule", *flags, "--recipe", recipe, "--trainer.max_steps", 1)
        assert devices() == {"cpu:0"}
    mwgrad("evaluate", "--ckpt_path", best := newest_run() / "checkpoints/best.ckpt")
    assert devices() == {"cpu:0"}
    mwgrad("predict", "photos.csv", "--ckpt_path", best, "--device", "cpu:0")
    assert devices() == {"cpu:0"}
    frame, arguments = pd.read_csv("photos.csv"), {"trainer_arguments": {"accelerator": "cpu"}}
    mw.MWGraDRegressor("noisy", max_epochs=1, data_arguments=encoder, **arguments).fit(frame[["file"]], frame.y)
    assert devices() == {"cpu:0"}
    model.to("cpu:0").predict(["0.png"])
    assert devices() == {"cpu:0"}
    assert switches == {False}
