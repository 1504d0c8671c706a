"""Tiny models, data and commands that many tests share."""

import os
import subprocess
import sys
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Subset

import mtl_mwgrad as mw
from mtl_mwgrad.cli.main import main
from tests.processes import PATIENCE

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"

PLANTS = FIXTURES / "format_1" / "table" / "plants.csv"

METHODS = {
    "mwgrad_blob": (mw.Blob, mw.ProjectedGradient),
    "mwgrad_svgd": (mw.SVGD, mw.ProjectedGradient),
    "mwgrad_nn": (mw.Critic, mw.ProjectedGradient),
    "mt_sgd": (mw.SVGD, mw.MinNorm),
    "moo_svgd": (mw.SVGD, mw.PerParticleMinNorm),
    "mgda": (mw.Independent, mw.PerParticleMinNorm),
    "ensemble": (mw.Independent, mw.Uniform),
}

#: Two epochs of six steps on the bundled sample.
TINY = [
    *("--config", "quickstart.yaml", "--model.num_particles", "2", "--model.update_weights_every", "2"),
    *("--model.trunk.width", "2", "--model.trunk.depth", "1", "--model.trunk.feature_dim", "8"),
    *("--data.batch_size", "16", "--data.train_size", "96", "--data.val_size", "32", "--data.test_size", "51"),
    *("--trainer.max_epochs", "2", "--trainer.precision", "32", "--trainer.accelerator", "cpu"),
]


def tiny_trunk():
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh())


def tiny_backbone():
    return nn.Sequential(nn.Linear(3, 3), nn.Tanh())


def tiny_model(method="mwgrad_blob", cls=mw.MWGraDModule, **arguments):
    torch.manual_seed(1)
    estimator, weighting = METHODS[method]
    defaults = {
        "trunk": tiny_trunk,
        "tasks": {"a": mw.Classification(3), "b": mw.Classification(2)},
        "feature_dim": 4,
        "num_particles": 3,
        "estimator": estimator(),
        "weighting": weighting(),
        "temperature": 0.3,
        "normalize_gradients": False,  # as the published methods have it
        "update_weights_every": 2,
        "optimizer": lambda parameters: torch.optim.SGD(parameters, lr=0.1),
    }
    return cls(**defaults | arguments)


def tiny_data(size=32):
    x = torch.randn(size, 3, generator=torch.Generator().manual_seed(2))
    return x, {"a": x.argmax(1), "b": (x[:, 0] > x[:, 1]).long()}


def loader(x, targets, batch_size=8, **arguments):
    rows = [(x[i], {name: labels[i] for name, labels in targets.items()}) for i in range(len(x))]
    return DataLoader(rows, batch_size, **arguments)


def whole_batches(*batches):
    return DataLoader(batches, batch_size=None)


def plain_batches(dataset):
    """The first six rows, as torch's DataLoader gives them alone, through a Subset, and read one by one."""
    halves = ConcatDataset([Subset(dataset, range(3)), Subset(dataset, range(3, 6))])
    return [next(iter(DataLoader(rows, 6))) for rows in (dataset, Subset(dataset, torch.arange(6)), halves)]


def quiet_trainer(**arguments):
    defaults = {
        "accelerator": "cpu",
        "max_epochs": 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
    }
    return Trainer(**defaults | arguments)


def flat(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.parameters()])


def mwgrad(*arguments):
    main([str(argument) for argument in arguments])


def train(*flags, root="runs"):
    """Train the tiny run in this process, and return its folder."""
    mwgrad("train", *TINY, "--trainer.default_root_dir", root, *flags)
    return newest_run(root)


def newest_run(root="runs"):
    return max(Path(root).glob("*/version_*/config.yaml"), key=lambda path: path.stat().st_mtime_ns).parent


def checkpoint(folder, name="last"):
    return torch.load(Path(folder) / "checkpoints" / f"{name}.ckpt", weights_only=True)


def assert_same_state(first, second, tolerance=0.0):
    torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=tolerance)
    assert first["global_step"] == second["global_step"]


def python(*arguments, check=True, **options):
    """Run a new Python, which can import `tests`. It takes seconds, so prefer `processes.forked_python`."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE, **options)
    assert not check or done.returncode == 0, done.stdout[-1000:] + done.stderr[-3000:]
    return done


def scored(model, x, targets):
    """Each task's test figures."""
    quiet_trainer().test(model, loader(x, targets, 50), verbose=False)
    return model.report["tasks"]


def saved(trainer, name="model.ckpt"):
    trainer.save_checkpoint(name, weights_only=False)
    return name
