"""Checkpoints keep loading, and other people's are only data."""

import json
import os
import sys
from collections import OrderedDict
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import FIXTURES, checkpoint, loader, mwgrad, quiet_trainer, tiny_data, tiny_model, tiny_trunk

FORMAT_1 = FIXTURES / "format_1"


@pytest.mark.parametrize("run", ["images", "table"])
def test_a_checkpoint_of_format_1_gives_its_figures(run):
    data = ["--data.path", FORMAT_1 / "table" / "plants.csv"] if run == "table" else []
    mwgrad("evaluate", "--ckpt_path", FORMAT_1 / run / "checkpoints" / "last.ckpt", "--output", "now.json", *data)
    now, then = (json.loads(path.read_text()) for path in (Path("now.json"), FORMAT_1 / run / "metrics.json"))
    assert checkpoint(FORMAT_1 / run)["format_version"] == 1
    stored = {name: {key: now["tasks"][name][key] for key in own} for name, own in then["tasks"].items()}
    assert_close(stored, then["tasks"], rtol=1e-4, atol=1e-4)


def test_a_run_of_format_1_resumes():
    run = FORMAT_1 / "images"
    mwgrad("train", "-c", run / "config.yaml", "--ckpt_path", run / "checkpoints/last.ckpt", "--trainer.max_epochs", 3)
    assert checkpoint("runs/config/version_0")["global_step"] == 18


@pytest.fixture
def stranger(tmp_path, monkeypatch):
    """A module that leaves a mark when it is imported."""
    (tmp_path / "stranger.py").write_text("open('imported', 'w').close()\nfrom mtl_mwgrad import ConvNet as Thing\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield Path("imported")
    sys.modules.pop("stranger", None)


def edited(*keys, value):
    whole = part = checkpoint(FORMAT_1 / "images")
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    torch.save(whole, "edited.ckpt")
    return "edited.ckpt"


@pytest.mark.parametrize(
    "keys",
    [
        ("model", "trunk"),
        ("model", "estimator"),
        ("model", "tasks", "top_left"),
        ("model", "trunk", "init_args", "width"),
        ("encoder",),
        ("data",),
    ],
)
def test_a_foreign_class_path_is_not_imported(stranger, keys, capsys):
    path = edited("recipe", *keys, value={"class_path": "stranger.Thing"})
    with pytest.raises(SystemExit):
        mwgrad("evaluate", "--ckpt_path", path)
    assert "--trust" in capsys.readouterr().err
    assert not stranger.exists()


@pytest.mark.parametrize(
    "name", ["mtl_mwgrad.load", "mtl_mwgrad.files.os.getcwd", "torch.load", "torch.nn.init.torch.load"]
)
def test_a_trusted_prefix_is_not_enough(name):
    with pytest.raises(ValueError, match="trust"):
        mw.load(edited("recipe", "model", "trunk", "class_path", value=name))


def test_trust_imports_it(stranger):
    model = mw.load(edited("recipe", "model", "trunk", "class_path", value="stranger.Thing"), trust=True)
    assert stranger.exists()
    assert isinstance(model.ensemble.trunks[0], mw.ConvNet)


def test_lightnings_instantiator_is_not_imported(stranger):
    path = edited("hyper_parameters", value={"_instantiator": "stranger.Thing", "_class_path": "stranger.Thing"})
    assert mw.MWGraDModule.load_from_checkpoint(path).tasks.keys() == {"top_left", "bottom_right"}
    mwgrad("train", "--config", FORMAT_1 / "images" / "config.yaml", "--ckpt_path", path)
    assert not stranger.exists()


def test_no_object_is_unpickled():
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    with pytest.raises(ValueError, match="not opened"):
        mw.load(edited("extra", value=MakesAFolder()), trust=True)
    assert not Path("unpickled").exists()


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"format 3.*Upgrade"):
        mw.load(edited("format_version", value=3))


def test_a_lambda_trunk_is_passed_again():
    model, trainer = tiny_model(trunk=lambda: tiny_trunk()), quiet_trainer()
    trainer.fit(model, loader(*tiny_data()))
    trainer.save_checkpoint("own.ckpt")
    with pytest.raises(ValueError, match="Pass it again"):
        mw.load("own.ckpt")
    x, _ = tiny_data()
    assert_close(mw.load("own.ckpt", trunk=tiny_trunk)(x), model(x))


def test_a_mapping_cannot_hide_its_values(stranger):
    """torch's safe unpickler lets a file set attributes of an OrderedDict, which then shadow its methods."""
    arguments = OrderedDict(width={"class_path": "stranger.Thing"})
    arguments.values = set
    with pytest.raises(ValueError, match="not an mtl-mwgrad checkpoint"):
        mw.load(edited("recipe", "model", "trunk", "init_args", value=arguments))
    assert not stranger.exists()
