"""On hardware that has bfloat16, only the shipped image networks take it unasked."""

from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from torch import nn

import mtl_mwgrad as mw
from mtl_mwgrad.cli.runs.precision import settle_precision
from tests.helpers import PLANTS, mwgrad, newest_run, quiet_trainer
from tests.tiny_encoders import save_text_encoder, save_tiny_resnet

IMAGES = ["--data", "MultiFashionSample", "--data.train_size", 16, "--data.val_size", 8, "--data.test_size", 8]
TABLE = ["--data", "TableDataModule", "--data.path", PLANTS, "--data.targets", "{height: regression}"]
QUICK = ["--model.num_particles", 2, "--trainer.accelerator", "cpu", "--trainer.max_steps", 1]
OWN_TRUNK = ["--model.trunk", f"{__name__}.Own"]


class Own(nn.Sequential):
    feature_dim = 2

    def __init__(self):
        super().__init__(nn.Flatten(), nn.AdaptiveAvgPool1d(2), nn.Linear(2, 2))


class OwnInConstructor(mw.MWGraDModule):
    def __init__(self, tasks, num_particles: int = 2):
        super().__init__(Own, tasks, num_particles=num_particles)


@pytest.fixture(autouse=True)
def _has_bfloat16(monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)


def trained_in(*flags):
    """The precision that the run recorded, which must be the one in which its layers ran."""
    dtypes = set()
    with nn.modules.module.register_module_forward_hook(lambda _, __, out: dtypes.add(getattr(out, "dtype", None))):
        mwgrad("train", *QUICK, *flags)
    precision = yaml.safe_load((newest_run() / "config.yaml").read_text())["trainer"]["precision"]
    assert (torch.bfloat16 in dtypes) == (precision == "bf16-mixed")
    return precision


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([*IMAGES, "--model.trunk.width", 2], "bf16-mixed"),
        ([*IMAGES, *OWN_TRUNK], "32-true"),
        ([*IMAGES, "--model", f"{__name__}.OwnInConstructor"], "32-true"),
        ([*TABLE, "--recipe", "none"], "32-true"),
        ([*TABLE, "--recipe", "smooth"], "32-true"),
    ],
    ids=["ConvNet", "own trunk", "subclass", "table", "recipe"],
)
def test_a_new_run(flags, expected):
    assert trained_in(*flags) == expected


@pytest.mark.parametrize("source", ["last", "runs/run/version_0/checkpoints/best.ckpt"])
def test_a_resumed_run_keeps_its_precision(source):
    assert trained_in(*IMAGES, *OWN_TRUNK, "--trainer.precision", "bf16-mixed") == "bf16-mixed"
    config = yaml.safe_load(Path("runs/run/version_0/config.yaml").read_text())
    del config["trainer"]["precision"]
    Path("run.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert trained_in("--config", "run.yaml", "--ckpt_path", source, "--trainer.max_steps", 2) == "bf16-mixed"


def test_behind_a_backbone():
    photos = partial(mw.ImageBackbone, save_tiny_resnet("photos"))
    residual = partial(mw.ResidualBackbone, 2)
    for backbone, trunk, expected in [
        (residual, mw.MLP, "bf16-mixed"),
        (photos, nn.Identity, "bf16-mixed"),
        (residual, Own, "32-true"),
        (Own, mw.MLP, "32-true"),
        (lambda: Own(), mw.MLP, "32-true"),
        (partial(mw.TextBackbone, save_text_encoder("words", 0)), nn.Identity, "32-true"),
        (partial(mw.JointBackbone, {"image": photos()}, ["image"], 3), mw.MLP, "32-true"),
    ]:
        model = mw.MWGraDModule(trunk, {"y": mw.Binary()}, num_particles=1, backbone=backbone)
        settings = {"precision": None, "plugins": None, "accelerator": "cpu", "devices": 1}
        trainer = quiet_trainer()
        settle_precision(trainer, settings, model)
        assert trainer.precision == settings["precision"] == expected
