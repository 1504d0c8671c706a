"""A file in the working folder runs only if a setting names a module there."""

import os
import sys
from pathlib import Path

import pytest
from PIL import Image

from mtl_mwgrad.cli import working_folder
from tests.helpers import TINY, checkpoint, mwgrad, python, train

#: Libraries probe for the first three, and a spawned process imports the last before it is given its parent's path.
PLANTED = ("dill", "opt_einsum", "colorama", "selectors")


@pytest.fixture(autouse=True)
def _own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield
    for name in ("mine", "neighbour", "late"):
        sys.modules.pop(name, None)


def plant(*names):
    for name in names:
        Path(f"{name}.py").write_text(f"open('ran_{name}', 'w').close()\nraise ModuleNotFoundError(name={name!r})")


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_no_process_of_a_run_imports_from_it(strategy):
    plant(*PLANTED[: 4 if sys.version_info >= (3, 11) else 3])
    flags = ["--trainer.devices", 2, "--trainer.strategy", strategy, "--trainer.max_epochs", 1]
    python("-m", "mtl_mwgrad", "train", *TINY, *flags)
    assert list(Path().glob("ran_*")) == []


def test_a_librarys_probe_finds_nothing_even_under_trust():
    plant("late")
    Path("late.csv").touch()
    working_folder.add_if_named(["--late.flag", "torch.nn.Linear", "late.csv", "folder/late.txt", {"late.key": 1}])
    with pytest.raises(ModuleNotFoundError):
        import late  # noqa: F401
    mwgrad("evaluate", "--trust", "--ckpt_path", train() / "checkpoints" / "last.ckpt")
    assert os.getcwd() not in sys.path
    assert not Path("ran_late").exists()


@pytest.mark.parametrize(
    ("flag", "name"), [("--model.trunk", "trunk"), ("--model.weighting", "Rule"), ("--trainer.callbacks", "Watch")]
)
def test_a_named_module_is_found_and_imports_its_neighbours(flag, name):
    Path("neighbour.py").write_text("from lightning.pytorch import Callback\nfrom mtl_mwgrad import LeNet, Uniform")
    Path("late.py").write_text("from mtl_mwgrad import LeNet")
    Path("mine.py").write_text(
        "from neighbour import *\nclass Rule(Uniform): pass\nclass Watch(Callback): pass\n"
        "def trunk(in_channels, image_size):\n import late\n return late.LeNet(in_channels, image_size)"
    )
    environment = dict(os.environ)
    assert checkpoint(train(flag, f"mine.{name}", "--trainer.max_epochs", 1))["global_step"] == 6
    assert "neighbour" in sys.modules
    assert all(os.environ.get(name) == environment.get(name) for name in ("PYTHONPATH", "PYTHONSAFEPATH"))


@pytest.mark.parametrize("route", ["config", "section", "evaluate", "export", "predict"])
def test_a_config_or_a_trusted_checkpoint_may_name_the_module(route):
    Path("mine.py").write_text("from mtl_mwgrad import Uniform\nclass Rule(Uniform): pass")
    Path("config.yaml").write_text("model: {weighting: {class_path: mine.Rule}}")
    Path("section.yaml").write_text("weighting: mine.Rule")
    flags = ["--model", "section.yaml"] if route == "section" else ["--config", "config.yaml"]
    path = train(*flags, "--trainer.max_steps", 1) / "checkpoints" / "last.ckpt"
    if route not in ("config", "section"):
        sys.path.remove(os.getcwd())
        del sys.modules["mine"]
        Image.new("L", (36, 36)).save("image.png")
        mwgrad(route, "--trust", "--ckpt_path", path, *(["image.png"] if route == "predict" else []))
    assert "mine" in sys.modules
