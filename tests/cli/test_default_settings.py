"""A user's own DataModule proposes default settings."""

import os
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

import mtl_mwgrad as mw
from mtl_mwgrad.cli.runs.request import Request
from tests.helpers import ROOT, assert_same_state, checkpoint, mwgrad, newest_run
from tests.processes import forked_python


class Proposing(LightningDataModule):
    def __init__(self, rows: int = 16):
        super().__init__()
        self.rows, self.inputs, self.tasks = rows, torch.randn(rows, 3), {"y": mw.Regression()}

    def default_settings(self, run):
        trunk = {"class_path": "mtl_mwgrad.SharedMLP", "init_args": {"in_features": 3, "feature_dim": 4}}
        model = {"trunk": trunk, "num_particles": 3, "temperature": 1 / self.rows}
        return {"model": model, "trainer": {"max_epochs": run.devices}}

    def train_dataloader(self):
        return DataLoader([(row, {"y": row.sum()}) for row in self.inputs], batch_size=8)


DATA = ["--data", f"{__name__}.Proposing", "--trainer.accelerator", "cpu"]


def test_flags_override_the_proposal_and_the_run_repeats_and_resumes():
    mwgrad("train", *DATA, "--model.num_particles", 2)
    first = newest_run()
    config = yaml.safe_load((first / "config.yaml").read_text())
    assert (config["model"]["num_particles"], config["model"]["temperature"]) == (2, 1 / 16)
    assert checkpoint(first)["global_step"] == 2
    mwgrad("train", "--config", first / "config.yaml")  # the constructor draws its rows under the run's seed
    assert_same_state(checkpoint(newest_run()), checkpoint(first))
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 2)
    assert checkpoint(newest_run())["global_step"] == 4


def test_the_proposal_sees_the_devices_and_recipe_none_leaves_it_out():
    assert Request([*DATA, "--trainer.devices", "2"]).settings()["trainer"]["max_epochs"] == 2
    assert Request([*DATA, "--recipe", "none"]).settings()["model"]["num_particles"] == 5


@pytest.mark.parametrize("data", [DATA, ["--data", "MultiFashionSample"]])
def test_a_tables_recipe_is_refused(data):
    with pytest.raises(ValueError, match="The recipe smooth is for a TableDataModule"):
        Request([*data, "--recipe", "smooth"]).settings()


def test_a_proposal_must_be_a_config(monkeypatch):
    monkeypatch.setattr(Proposing, "default_settings", lambda self, run: None)
    with pytest.raises(ValueError, match="default_settings must return a config's dict, not None"):
        Request(DATA).settings()


class DecidingOnce(Proposing):
    def default_settings(self, run):
        def decide():
            with open("deciders", "a") as file:
                file.write(f"{os.environ.get('LOCAL_RANK', '0')}\n")
            return 2

        config = super().default_settings(run)
        config["model"]["num_particles"] = run.on_first_rank(decide)
        return config


@pytest.mark.parametrize("fault", ["", "error@0"])
def test_the_ranks_that_lightning_starts_share_one_decision_and_end_together(fault):
    """If the second rank outlived the first's error, `forked_python` would wait for its output."""
    flags = ["--data", f"{__name__}.DecidingOnce", "--trainer.accelerator", "cpu", "--trainer.devices", 2]
    flags += ["--trainer.callbacks", "tests.cli.faults.Fault", "--seed_everything", "true"]
    done = forked_python(ROOT / "train.py", *flags, env={"FAULT": fault}, check=False)
    assert done.returncode == (1 if fault else 0), done.stderr
    assert Path("deciders").read_text() == "0\n"
    assert checkpoint(newest_run())["recipe"]["model"]["num_particles"] == 2
