"""A checkpoint holds a DataModule's settings, and none of its rows."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import Subset, TensorDataset

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.data_settings import data_spec
from mtl_mwgrad.checkpoints.specs import build
from tests.helpers import loader, mwgrad, quiet_trainer, saved, tiny_data, tiny_model

SECRET = 0.8125
VALUES = torch.full((20, 2), SECRET)
WORDS = [f"word {number}" for number in range(100)]


class Rows(LightningDataModule):
    def __init__(self, rows, mean=(0.5, 0.25), words=WORDS):
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.rows, self.mean, self.words = rows, mean, words

    def train_dataloader(self):
        return loader(*tiny_data(8))

    def test_dataloader(self):
        return loader(*tiny_data(len(self.rows)))


class Lookup(torch.nn.Module):
    def __init__(self, rows):
        super().__init__()
        self.rows = rows


def stored(data):
    (trainer := quiet_trainer()).fit(tiny_model(), data)
    return torch.load(saved(trainer), weights_only=True)


@pytest.mark.parametrize(
    "rows",
    [
        VALUES,
        VALUES.numpy(),
        VALUES.tolist(),
        [(row, {"y": row[0]}) for row in VALUES],
        dict(enumerate(VALUES.tolist())),
        pd.DataFrame(VALUES.numpy()),
        Subset(TensorDataset(VALUES), [0]),
        partial(np.array, VALUES.tolist()),
        [Lookup(VALUES)],
        f"{SECRET}\n" * 400,
        np.array([f"{SECRET}\n" * 400]),
        {f"{SECRET}\n" * 400: 1},
        {f"{SECRET} {word}": [] for word in WORDS},
    ],
    ids=lambda rows: type(rows).__name__,
)
def test_rows_are_left_out_in_any_form_and_settings_stay(rows):
    checkpoint = stored(Rows(rows))
    assert checkpoint["recipe"]["data"]["init_args"] == {"mean": [0.5, 0.25], "rows": {"unsaved": "data"}}
    assert checkpoint["datamodule_hyper_parameters"] == {"mean": (0.5, 0.25)}
    assert str(SECRET) not in repr({key: value for key, value in checkpoint.items() if "state" not in key})


def test_rows_that_a_config_gave_are_left_out():
    data = build({"class_path": f"{__name__}.Rows", "init_args": {"rows": VALUES.tolist(), "mean": [1]}})
    assert data_spec(data)["init_args"] == {"mean": [1], "rows": {"unsaved": "data"}}


def test_a_tables_columns_are_settings_however_many():
    assert data_spec(mw.TableDataModule("a.csv", {"y": "regression"}, WORDS))["init_args"]["inputs"] == WORDS


def test_evaluate_asks_for_what_is_left_out(capsys):
    stored(Rows(VALUES))
    command = ["evaluate", "--ckpt_path", "model.ckpt", "--trust", "--output", "figures.json"]
    with pytest.raises(SystemExit):
        mwgrad(*command)
    assert "lacks its DataModule's 'rows'. Give --data.rows," in capsys.readouterr().err
    mwgrad(*command, "--data.rows", "[1, 2, 3]")
    assert json.loads(Path("figures.json").read_text())["examples"] == 3


class OnlyHyperparameters(Rows):
    def __init__(self, rows, size=8):
        super(Rows, self).__init__()
        self.save_hyperparameters(logger=False)

    def test_dataloader(self):
        return loader(*tiny_data(self.hparams.size + len(self.hparams.rows)))


class Forgetful(Rows):
    def __init__(self, count):
        LightningDataModule.__init__(self)


@pytest.mark.parametrize("rows", [VALUES, TensorDataset(VALUES), {"train": range(100)}], ids=["large", "set", "within"])
def test_evaluate_asks_for_whatever_was_not_stored_and_takes_a_class(rows, capsys):
    stored(OnlyHyperparameters(rows, size=5))
    command = ["evaluate", "--ckpt_path", "model.ckpt", "--trust", "--output", "figures.json"]
    with pytest.raises(SystemExit):
        mwgrad(*command)
    assert "Give --data.rows," in capsys.readouterr().err
    mwgrad(*command, "--data.rows", "{class_path: collections.deque, init_args: {iterable: [1, 2, 3, 4]}}")
    assert json.loads(Path("figures.json").read_text())["examples"] == 9


def test_evaluate_says_why_it_cannot_make_a_datamodule(capsys):
    stored(Forgetful(3))
    with pytest.raises(SystemExit):
        mwgrad("evaluate", "--ckpt_path", "model.ckpt", "--trust")
    assert "how its Forgetful was made" in capsys.readouterr().err
