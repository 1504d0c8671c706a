"""Masks and depth maps through the command line, with no settings but a tiny encoder."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from PIL import Image

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.formats import format_5_splits
from mtl_mwgrad.tables.columns.map import MapTarget
from tests.cli.jobs import forked, ranks
from tests.helpers import ROOT, assert_same_state, checkpoint, mwgrad, newest_run
from tests.tiny_encoders import save_tiny_resnet


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    return save_tiny_resnet(tmp_path_factory.mktemp("encoder"))


@pytest.fixture
def command(encoder):
    """A bright box on a dark ground. The photos are twice as large as their maps, and one row has no mask."""
    random, rows = np.random.default_rng(0), []
    for row in range(24):
        top, left = random.integers(0, 16, 2)
        box = np.zeros((32, 40), np.uint8)
        box[top : top + 16, left : left + 20] = 255
        photo = np.full((64, 80, 3), 20, np.uint8)
        photo[..., row % 2] += box.repeat(2, 0).repeat(2, 1) // 2
        Image.fromarray(photo).save(f"{row}.png")
        Image.fromarray(box).save(f"mask{row}.png")
        Image.fromarray(5000 - 10 * box.astype(np.uint16)).save(f"depth{row}.png")
        split = "train" if row < 16 else "val" if row < 20 else "test"
        rows.append([f"{row}.png", f"mask{row}.png" if row else None, f"depth{row}.png", "rg"[row % 2], split])
    pd.DataFrame(rows, columns=["photo", "box", "depth", "colour", "split"]).to_csv("boxes.csv", index=False)
    targets = {"box": "segmentation", "depth": "dense_regression", "colour": "classification"}
    data = {"path": "boxes.csv", "targets": targets, "split_column": "split", "image_encoder": encoder}
    data["num_workers"] = 0  # each epoch would start its own
    config = {"data": {"class_path": "mtl_mwgrad.TableDataModule", "init_args": data}}
    Path("boxes.yaml").write_text(yaml.safe_dump(config | {"trainer": {"accelerator": "cpu", "precision": 32}}))
    return ["train", "--config", "boxes.yaml", "--model.num_particles", 2, "--model.trunk.feature_dim", 8]


def test_maps_are_learnt_beside_a_class_and_predicted_at_the_photos_size(command):
    mwgrad(*command, "--trainer.max_epochs", 8)
    figures = json.loads((newest_run() / "metrics.json").read_text())["tasks"]
    assert min(figures["box"]["miou"], figures["depth"]["r2"]) > 0.6

    best = newest_run() / "checkpoints" / "best.ckpt"
    mwgrad("predict", "23.png", "22.png", "--ckpt_path", best, "--output", "out/answers.csv", "--coverage", 0.8)
    row = pd.read_csv("out/answers.csv").iloc[0]
    assert row["colour_prediction"] in ("r", "g")
    maps = {
        key: np.array(Image.open(Path("out", row[key]))) for key in ("box_prediction", "depth_lower", "depth_upper")
    }
    truth = np.array(Image.open("mask23.png")).repeat(2, 0).repeat(2, 1)
    assert (maps["box_prediction"] == truth).mean() > 0.85
    assert ((maps["depth_lower"] < 5000 - 10.0 * truth) & (maps["depth_upper"] > 5000 - 10.0 * truth)).mean() > 0.6
    assert np.load(Path("out", row["box_set"])).shape == (64, 80, 2)


def test_a_run_on_maps_resumes_exactly(command, monkeypatch):
    command += ["--data.targets", "{box: segmentation}", "--data.map_size", 100, "--trainer.max_epochs", 2]
    command += ["--trainer.callbacks", "tests.cli.faults.Fault", "--data.inputs", "[photo]"]
    mwgrad(*command, "--trainer.default_root_dir", "whole")
    command += ["--data.num_workers", 1]
    monkeypatch.setenv("FAULT", "SIGINT@5")
    with pytest.raises(SystemExit):
        mwgrad(*command)
    assert checkpoint(newest_run())["global_step"] == 6
    monkeypatch.delenv("FAULT")
    mwgrad("train", "--ckpt_path", "last")
    assert_same_state(checkpoint(newest_run()), checkpoint(newest_run("whole")))


TWO_MAPS = ["--data.targets", "{box: segmentation, depth: dense_regression}", "--data.inputs", "[photo]"]


def test_several_maps_each_learn_with_a_decoder_that_no_weight_of_another_task_reaches(command):
    mwgrad(*command, *TWO_MAPS, "--trainer.max_epochs", 8, "--model.priorities", "{box: 0}")
    figures = json.loads((newest_run() / "metrics.json").read_text())["tasks"]
    assert min(figures["box"]["miou"], figures["depth"]["r2"]) > 0.6
    model = mw.load(best := newest_run() / "checkpoints" / "best.ckpt")
    assert not list(model.ensemble.trunks.parameters())
    assert [[head[0].feature_dim for head in heads] for heads in model.ensemble.heads] == [[8, 8], [8, 8]]
    mwgrad("export", "--ckpt_path", best, "--output", "model.pt2")
    exported = torch.export.load("model.pt2").module()(photos := torch.rand(3, 3, 32, 40))
    torch.testing.assert_close(exported["depth"]["mean"], model.predict(photos)["depth"].mean, rtol=1e-4, atol=0)
    with pytest.raises(ValueError, match="With a Binary, use PyramidDecoder"):
        mw.MWGraDModule(lambda: mw.DecoderPerTask([4]), {"y": mw.Binary()})


def test_a_run_that_shared_its_decoder_and_read_first_pages_goes_on_doing_so(command, monkeypatch):
    command, page = [*command[:3], *TWO_MAPS], Image.new("F", (40, 32), 5000)
    page.save("depth0.png", "tiff", save_all=True, append_images=[page])
    with monkeypatch.context() as patch:
        blank = MapTarget.blank.__func__
        patch.setattr(MapTarget, "blank", classmethod(lambda *given: replace(blank(*given), refuses_pages=False)))
        mwgrad(*command, "--model.trunk", "PyramidDecoder", "--trainer.max_epochs", 1)
    mwgrad(*command, "--ckpt_path", "last", "--trainer.max_epochs", 2)
    assert checkpoint(newest_run())["global_step"] == 8
    assert isinstance(mw.load(newest_run() / "checkpoints" / "last.ckpt").ensemble.trunks[0], mw.PyramidDecoder)


def test_two_ranks_train_on_maps_and_score_each_pixel_once(command):
    codes, output = forked([*command, "--trainer.devices", 2, "--trainer.max_epochs", 1], *ranks("srun"))
    assert codes == [0, 0], output
    assert json.loads((newest_run() / "metrics.json").read_text())["tasks"]["box"]["labels"] == 4 * 32 * 40


def test_the_dense_example(encoder):
    runpy.run_path(str(ROOT / "examples" / "dense.py"))["write_overlays"](Path("runs/overlays"), 20)
    mwgrad("train", "-c", ROOT / "examples" / "dense.yaml", "--data.image_encoder", encoder, "--trainer.max_epochs", 1)
    model = mw.load(newest_run() / "checkpoints" / "last.ckpt")
    assert model.schema.targets[0].ignore_index == 255
    assert model.predict("runs/overlays/0.png")["top_left"].value.shape == (1, 36, 36)


@pytest.mark.parametrize(
    ("stages", "message"),
    [(torch.zeros(2, 4, 8, 8), "list of maps"), ([torch.zeros(2, 4, 8, 8)] * 2, r"\[4, 6\] chan")],
)
def test_the_decoder_names_what_it_takes(stages, message):
    with pytest.raises(ValueError, match=message):
        mw.PyramidDecoder([4, 6])(stages)


@pytest.mark.parametrize(
    ("target", "mirror", "is_mirrored"),
    [
        ({"box": "segmentation"}, None, False),
        ({"depth": "dense_regression", "colour": "classification"}, None, False),
        ({"box": "segmentation"}, True, True),
        ({"colour": "classification"}, None, True),
        ({"colour": "classification"}, False, False),
    ],
)
def test_maps_are_mirrored_only_if_asked_and_the_run_says_so(command, encoder, caplog, target, mirror, is_mirrored):
    for row in range(24):  # bright on the left
        Image.fromarray(np.uint8([200 + row, 0]).repeat(40)[None].repeat(64, 0)).save(f"{row}.png")
    arguments = {"image_encoder": encoder, "finetune": True, "num_workers": 0}
    data = mw.TableDataModule(
        "boxes.csv", target, ["photo"], **arguments | ({} if mirror is None else {"mirror": mirror})
    )
    with caplog.at_level("INFO", "mtl_mwgrad"):
        photos = torch.cat([batch[0] for batch in data.train_dataloader()]).float()
    assert (photos[..., 0].mean((1, 2)) < photos[..., -1].mean((1, 2))).any() == is_mirrored
    (line,) = (record for record in caplog.records if record.message.startswith("Augmentation"))
    assert ("mirroring" in line.message, "zooming" in line.message) == (is_mirrored, "box" in target)


def test_a_resumed_run_keeps_its_mirroring(command, encoder):
    def resumed(state):
        data = mw.TableDataModule("boxes.csv", {"box": "segmentation"}, ["photo"], image_encoder=encoder)
        data.load_state_dict(state)
        return data

    state = resumed({}).state_dict()
    assert not resumed(state).dataset("train").mirror
    of_format_4 = {"schema": {"inputs": [], "targets": []}, "split": None}  # it did not record `mirror`
    stored = {"recipe": {"encoder": None}, "TableDataModule": of_format_4}
    format_5_splits.upgrade(stored)
    assert resumed(stored["TableDataModule"]).dataset("train").mirror


def test_the_recipe_adapters_refuses_maps(command, capsys):
    with pytest.raises(SystemExit) as stop:
        mwgrad(*command, "--recipe", "adapters")
    assert "not for masks or maps" in f"{stop.value}{capsys.readouterr().err}"


def test_a_front_keeps_its_decoders_behind_a_frozen_encoder(command):
    mwgrad(*command, "--model.priorities", "[{box: 9}, {}]", "--model.freeze_backbone", True, "--trainer.max_steps", 2)
    assert len(json.loads((newest_run() / "metrics.json").read_text())["particles"]) == 2
