import json
import sys
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.cli.settings.config_files import CONFIGS
from tests.helpers import METHODS, ROOT, TINY, assert_same_state, checkpoint, mwgrad, newest_run, python, train
from tests.processes import forked_python


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def printed_config(capsys, *arguments):
    mwgrad("train", *arguments, "--print_config")
    return yaml.safe_load(capsys.readouterr().out)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("données d'été")
    done = forked_python(ROOT / "train.py", *TINY, "--trainer.default_root_dir", root, cwd=root)
    return newest_run(root), done


def test_the_user_sees_accuracies_a_table_and_the_folder_and_no_warnings(run):
    folder, done = run
    accuracy = metrics(folder)["tasks"]["top_left"]["accuracy"]
    for expected in ("top_left/acc=", "single particle", "Brier", "\nmean ", f"{accuracy:.2%}", str(folder)):
        assert expected in done.stdout
    assert done.stderr == ""
    assert "\r" not in done.stdout  # a pipe gets whole lines


def test_tensorboard_has_every_figure(run):
    tags = EventAccumulator(str(run[0])).Reload().Tags()
    per_task = ("train/{}/loss", "train/{}/accuracy", "val/{}/accuracy", "test/{}/ece", "weights/{}", "diversity/{}")
    expected = {tag.format(task) for tag in per_task for task in ("top_left", "bottom_right")}
    assert expected | {"pareto/stationarity", "pareto/gradient_cosine", "learning_rate"} <= set(tags["scalars"])
    assert tags["images"] == ["inputs/train"]


def test_evaluate_needs_only_the_checkpoint(run):
    mwgrad("evaluate", "--ckpt_path", run[0] / "checkpoints" / "best.ckpt", "--output", "metrics.json")
    again, first = metrics(Path()), metrics(run[0])
    assert again == first
    assert again["examples"] == 51


def test_the_saved_config_repeats_the_run_in_a_new_folder(run):
    mwgrad("train", "--config", run[0] / "config.yaml", "--trainer.default_root_dir", "runs")
    assert_same_state(checkpoint(newest_run()), checkpoint(run[0]))


def test_a_second_run_leaves_the_first_and_another_seed_differs():
    first = train("--trainer.max_steps", 1)
    before = (first / "checkpoints" / "last.ckpt").read_bytes()
    second = train("--trainer.max_steps", 1, "--seed_everything", 1)
    assert (first / "checkpoints" / "last.ckpt").read_bytes() == before
    assert metrics(first)["tasks"] != metrics(second)["tasks"]


@pytest.mark.parametrize("method", METHODS)
def test_each_method_config_trains_that_method(method):
    folder = train("--config", f"methods/{method}.yaml", "--trainer.max_steps", 2)
    flow = mw.load(folder / "checkpoints" / "last.ckpt").flow
    assert (type(flow.estimator), type(flow.weighting)) == METHODS[method]


@pytest.mark.parametrize("data", ["multi_fashion", "multi_mnist", "multi_fashion_mnist"])
def test_the_papers_set_up_stacks_on_each_data_set(data, capsys):
    config = printed_config(capsys, "--config", f"{data}.yaml", "--config", "paper.yaml")
    assert config["data"]["class_path"].lower().endswith(data.replace("_", ""))
    assert config["data"]["init_args"]["fresh_overlays"] is False
    assert config["model"]["trunk"]["class_path"] == "mtl_mwgrad.LeNet"
    assert (config["model"]["update_weights_every"], config["trainer"]["max_epochs"]) == (1, 100)


@pytest.mark.parametrize("data", ["multi_fashion", "multi_mnist"])  # one with each trunk
def test_the_long_config_widens_the_trunk_and_keeps_the_optimiser(data, capsys):
    model = printed_config(capsys, "--config", f"{data}.yaml", "--config", "long.yaml")["model"]
    assert (model["trunk"]["class_path"], model["trunk"]["init_args"]["width"]) == ("mtl_mwgrad.ConvNet", 24)
    assert model["optimizer"]["class_path"] == "mtl_mwgrad.Muon"


def test_the_large_config_is_the_same_on_every_benchmark(capsys):
    benchmarks = ["multi_fashion", "multi_mnist", "multi_fashion_mnist"]
    configs = [printed_config(capsys, "--config", f"{data}.yaml", "--config", "large.yaml") for data in benchmarks]
    first, *others = [(each["model"], each["trainer"], each["data"]["init_args"]) for each in configs]
    assert others == [first, first]
    assert first[0]["backbone"]["class_path"] == "mtl_mwgrad.FullResolutionBackbone"


def test_a_benchmarks_recipe_takes_adamws_flags_and_loads_without_trust():
    flags = ["--data", "MultiFashionSample", "--model.optimizer.betas", "[0.8, 0.9]", "--model.optimizer.eps", 1e-6]
    folder = train("--config", "multi_mnist.yaml", *flags, "--trainer.max_steps", 2)
    model = mw.load(folder / "checkpoints" / "last.ckpt")
    assert isinstance(model.ensemble.trunks.module, mw.CompactNet)
    optimizer = model.optimization.optimizer(model.parameters())
    assert (type(optimizer), tuple(optimizer.defaults["betas"])) == (mw.Muon, (0.8, 0.9))


def test_short_names_and_nested_flags():
    flags = ["--model.trunk", "LeNet", "--model.estimator", "SVGD", "--model.estimator.gamma", "1e-2"]
    flags += [
        "--model.weighting",
        "TorchJD",
        "--model.weighting.name",
        "CAGrad",
        "--model.weighting.options",
        "{c: 0.5}",
    ]
    folder = train(*flags, "--model.optimizer", "SGD", "--model.lr_scheduler", "null", "--trainer.max_steps", 2)
    model = mw.load(folder / "checkpoints" / "last.ckpt")
    assert isinstance(model.ensemble.trunks.module, mw.LeNet)
    assert (model.flow.estimator.gamma, model.flow.weighting.name) == (0.01, "CAGrad")


def test_a_trunk_may_be_any_function(tmp_path, monkeypatch):
    source = "from torch import nn\nmake = lambda size: nn.Sequential(nn.Flatten(), nn.Linear(1296, size))\n"
    (tmp_path / "own_trunk.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    folder = train("--model.trunk", "{class_path: own_trunk.make, init_args: {size: 7}}", "--model.feature_dim", 7)
    assert mw.load(folder / "checkpoints" / "last.ckpt", trust=True).ensemble.trunks[0][1].out_features == 7


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_may_be_saved_in_any_style(encoding, capsys):
    text = (CONFIGS / "quickstart.yaml").read_text()
    assert "lr: 0.01" in text
    Path("mon réglage.yaml").write_bytes(text.replace("lr: 0.01", "lr: 1e-2").replace("\n", "\r\n").encode(encoding))
    assert printed_config(capsys, "-c", "mon réglage.yaml") == printed_config(capsys, "-c", "quickstart.yaml")


def test_help_names_the_flags_and_configs(capsys):
    with pytest.raises(SystemExit, match="0"):
        mwgrad("train", "--help")
    text = capsys.readouterr().out
    assert all(word in text for word in ("--model.num_particles", "--data.root", "--trainer.devices", "mt_sgd.yaml"))


def test_the_top_level_help_does_not_import_torch():
    done = python("-X", "importtime", "-m", "mtl_mwgrad", "--help")
    assert "predict" in done.stdout
    assert "torch" not in done.stderr


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_devices_equal_one_and_write_one_run(strategy):
    """In float64, where no rounding tips a ReLU over."""
    flags = ["--model.trunk", "LeNet", "--model.optimizer", "SGD", "--trainer.max_epochs", 1, "--trainer.precision", 64]
    two = ["--trainer.devices", 2, "--trainer.strategy", strategy, "--data.batch_size", 8]
    done = forked_python(ROOT / "train.py", *TINY, *flags, *two)
    (shared,) = Path("runs").glob("*/*")
    alone = train(*flags, root="alone")
    assert_same_state(checkpoint(shared), checkpoint(alone), tolerance=1e-9)
    assert_close(metrics(shared)["tasks"], metrics(alone)["tasks"], rtol=0, atol=1e-4)
    assert done.stdout.count("test examples") == 1
    assert "Warning" not in done.stderr
    assert EventAccumulator(str(shared)).Reload().Scalars("train/loss")  # the test's events have not replaced them
    assert torch.load(shared / "checkpoints" / "best.ckpt")["global_step"] == 6


OWN_DATA = """
from pathlib import Path
from lightning.pytorch import LightningDataModule
from tests.helpers import loader, tiny_data

class Data(LightningDataModule):
    def __init__(self, folder: Path, sizes: tuple[int, int] = (32, 11)):
        super().__init__()
        assert (folder.name, sizes) == ("here", (32, 11))
        self.encoder = "not this package's kind"

    def train_dataloader(self):
        return loader(*tiny_data(32))

    def test_dataloader(self):
        return loader(*tiny_data(11))
"""


def test_an_own_datamodule_in_the_working_directory(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own_data.py").write_text(OWN_DATA)
    tasks = "{a: {class_path: Classification, init_args: {num_classes: 3}}, b: {class_path: Binary}}"
    flags = ["--data", "own_data.Data", "--data.folder", "here", "--model.trunk.in_features", 3, "--model.tasks", tasks]
    mwgrad("train", *flags, "--trainer.max_epochs", 1)
    mwgrad("evaluate", "--ckpt_path", newest_run() / "checkpoints/last.ckpt", "--trust", "--output", "metrics.json")
    assert metrics(Path())["tasks"] == metrics(newest_run())["tasks"]
    assert metrics(Path())["examples"] == 11
