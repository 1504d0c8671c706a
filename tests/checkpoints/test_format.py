"""Checkpoints keep loading, and other people's are only data."""

import json
import os
import shutil
import sys
from collections import OrderedDict
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import FIXTURES, PLANTS, checkpoint, loader, mwgrad, quiet_trainer, tiny_data, tiny_model, tiny_trunk

FORMAT_1 = FIXTURES / "format_1"


def assert_has_figures(now, path):
    """Later releases add figures."""
    then = json.loads(path.read_text())
    stored = {name: {key: now["tasks"][name][key] for key in own} for name, own in then["tasks"].items()}
    assert_close([stored, now["weights"]], [then["tasks"], then["weights"]], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("run", ["format_1/images", "format_1/table", "format_1/mlp", "format_2/table"])
def test_a_stored_checkpoint_gives_its_figures(run):
    data = [] if run.endswith("images") else ["--data.path", PLANTS]
    mwgrad("evaluate", "--ckpt_path", FIXTURES / run / "checkpoints" / "last.ckpt", "--output", "now.json", *data)
    assert f"format_{checkpoint(FIXTURES / run)['format_version']}" in run
    assert_has_figures(json.loads(Path("now.json").read_text()), FIXTURES / run / "metrics.json")


@pytest.mark.parametrize("run", ["format_1/mlp", "format_2/table"])
def test_a_stored_run_goes_on_as_its_release_would_have(run):
    """Format 1 kept each particle's and task's parameters apart, and so did its optimiser."""
    shutil.copy(PLANTS, ".")
    shutil.copytree(FIXTURES / run, "runs/old/version_0")
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 3)
    now = json.loads(Path("runs/old/version_0/metrics.json").read_text())
    assert_has_figures(now, FIXTURES / run / "metrics_after_3_epochs.json")


def test_an_old_command_resumes_its_run_without_the_new_defaults():
    shutil.copy(PLANTS, ".")
    shutil.copytree(FORMAT_1 / "mlp", "runs/old/version_0")
    targets = "{height: regression, habit: classification, light: regression, flowers: binary}"
    flags = ["--data", "TableDataModule", "--data.path", "plants.csv", "--data.targets", targets]
    flags += ["--model.trunk.feature_dim", 16, "--model.trunk.depth", 2, "--model.num_particles", 2]
    flags += ["--model.update_weights_every", 2, "--model.normalize_gradients", "true"]
    flags += ["--model.optimizer", "Muon", "--model.optimizer.lr", 0.01, "--trainer.max_epochs", 3]
    Path("old.yaml").write_text("seed_everything: 0")
    mwgrad("train", "--config", "old.yaml", *flags, "--ckpt_path", "last")
    now = json.loads(Path("runs/old/version_0/metrics.json").read_text())
    assert_has_figures(now, FORMAT_1 / "mlp" / "metrics_after_3_epochs.json")


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize("way", ["load", "ckpt_path", "state dict"])
def test_in_python_an_old_model_keeps_its_split(way):
    run = FORMAT_1 / "mlp"
    path, targets = run / "checkpoints" / "last.ckpt", checkpoint(run)["recipe"]["data"]["init_args"]["targets"]
    data = mw.TableDataModule(PLANTS, targets)
    model = mw.MWGraDModule(
        partial(mw.MLP, **data.encoder.trunk_arguments, feature_dim=16, depth=2), data.tasks, num_particles=2
    )
    if way == "state dict":
        model.load_state_dict(checkpoint(run)["state_dict"])
    model = mw.load(path) if way == "load" else model
    quiet_trainer().test(model, data, ckpt_path=path if way == "ckpt_path" else None, verbose=False)
    assert_has_figures(model.report, run / "metrics.json")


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
