"""Principal components in place of a table's numbers."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.tables import components
from mtl_mwgrad.tables.recipes import picking, trial
from tests.helpers import mwgrad, newest_run

TARGETS = {"oil": "regression"}


def spectra(rows=200):
    """The target is in a faint band on a large baseline."""
    random, grid = np.random.default_rng(0), np.linspace(0, 1, 30)
    oil, baseline = random.normal(size=rows), random.normal(size=(rows, 2)) @ np.stack([grid**0, grid])
    values = (
        baseline + 0.003 * np.outer(oil, np.exp(-(((grid - 0.4) / 0.15) ** 2))) + 1e-4 * random.normal(size=(rows, 30))
    )
    return pd.DataFrame(values).add_prefix("nm").assign(oil=oil)


def test_the_training_rows_components_are_white():
    data = mw.TableDataModule(spectra(), TARGETS, components=3)
    weights, scaled = data.encoder.projection, data.encoder.scaled(data.dataset("train").inputs)
    scores = scaled @ weights[:-1] + weights[-1]
    assert_close(scores.T @ scores / len(scores), torch.eye(3), atol=2e-3, rtol=0)
    assert (
        data.encoder(data.dataset("test").inputs).shape == (40, data.encoder.trunk_arguments["in_features"]) == (40, 3)
    )


def test_too_many_are_refused():
    with pytest.raises(ValueError, match="`components` is 31, and the table's numbers have 30"):
        mw.TableDataModule(spectra(), TARGETS, components=31).prepare_data()


def test_a_linear_model_finds_their_number_only_where_columns_are_collinear():
    table = torch.tensor(spectra().to_numpy())
    assert components.best_count(table[:, :-1], table[:, -1:]) == 3
    assert components.best_count(torch.randn(200, 30), table[:, -1:]) == 0
    assert components.best_count(table[:, :-1], table[:, :1] + 0.1 * torch.randn(200, 1)) == 0
    twins = torch.randn(200, 1) + 0.003 * torch.randn(200, 2)
    assert components.best_count(twins, twins[:, :1] - twins[:, 1:]) == 2


def test_the_user_can_turn_them_off(monkeypatch):
    monkeypatch.setattr(trial, "STEPS", 40)
    assert picking.pick(mw.TableDataModule(spectra(), TARGETS, components=0)).components is None


def test_a_run_finds_them_and_keeps_them(monkeypatch):
    monkeypatch.setattr(trial, "STEPS", 80)
    spectra().to_csv("t.csv", index=False)
    flags = ["--data", "TableDataModule", "--data.path", "t.csv", "--data.targets", "{oil: regression}"]
    flags += ["--model.num_particles", 2]
    mwgrad("train", *flags, "--trainer.max_epochs", 40)
    run = newest_run()
    assert yaml.safe_load((run / "config.yaml").read_text())["data"]["init_args"]["components"] == 3
    mwgrad("train", *flags, "--trainer.max_epochs", 41, "--ckpt_path", "last")
    assert newest_run() == run
    assert json.loads((run / "metrics.json").read_text())["tasks"]["oil"]["r2"] > 0.9
    assert np.corrcoef(mw.load(run / "checkpoints/best.ckpt").predict("t.csv")["oil"].mean, spectra().oil)[0, 1] > 0.95
    mwgrad("train", *flags, "--init_from", run / "checkpoints/best.ckpt", "--trainer.max_epochs", 1)
    assert mw.load(newest_run() / "checkpoints/best.ckpt").ensemble.encoder.number_features == 3
