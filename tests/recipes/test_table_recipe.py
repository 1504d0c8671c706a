"""The defaults for a table, and fine-tuning on another."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.cli.runs.run_folders import differences
from mtl_mwgrad.recipes import table_recipe
from tests.helpers import assert_same_state, checkpoint, mwgrad, newest_run

TARGETS = {"y*": "regression"}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def table(noise, rows=240):
    random = np.random.default_rng(0)
    a, b, c, *errors = random.normal(size=(5, rows))
    frame = pd.DataFrame(
        {"a": a, "b": b, "c": c, "y1": a + b + noise * errors[0], "y2": 1e4 * (a - c + noise * errors[1])}
    )
    frame.to_csv("table.csv", index=False)
    return frame


def train(*flags, path="table.csv", targets=TARGETS):
    mwgrad("train", "--data", "TableDataModule", "--data.path", path, "--data.targets", json.dumps(targets), *flags)
    return newest_run(), yaml.safe_load((newest_run() / "config.yaml").read_text())


@pytest.fixture(autouse=True)
def _short_trial(monkeypatch):
    monkeypatch.setattr(table_recipe, "TRIAL_STEPS", 60)


@pytest.mark.parametrize(("noise", "expected"), [(0, "precise"), (3, "noisy")])
def test_the_trial_tells_noise_from_none_without_the_test_rows(noise, expected):
    frame = table(noise).assign(part=np.repeat(["train", "val", "test"], [140, 60, 40]))
    frame.loc[frame.part == "test", ["y1", "y2"]] = 1e9
    before = torch.get_rng_state()
    assert mw.TableRecipe(mw.TableDataModule(frame, TARGETS, split_column="part")).name == expected
    assert torch.equal(torch.get_rng_state(), before)


def test_one_separable_task_does_not_decide_the_trial():
    frame = table(3)
    frame = frame.assign(a=frame.a + 3 * np.sign(frame.a), sign=frame.a > 0)
    assert mw.TableRecipe(mw.TableDataModule(frame, TARGETS | {"sign": "binary"})).name == "noisy"


def test_the_run_says_what_it_picked_and_repeats_and_resumes_without_a_trial(capsys, monkeypatch):
    table(0)
    flags = ["--model.num_particles", 2, "--model.trunk.feature_dim", 16, "--trainer.max_epochs"]
    first, config = train(*flags, 2)
    assert "Recipe precise: 2 × SharedMLP(depth=3, embedded=3, feature_dim=16), Muon" in capsys.readouterr().out
    assert config["model"]["normalize_gradients"]
    assert config["model"]["temperature"] == pytest.approx(1 / 168, rel=0.01)
    monkeypatch.delattr(mw.TableRecipe, "_tried")
    mwgrad("train", "--config", first / "config.yaml")
    assert_same_state(checkpoint(newest_run()), checkpoint(first))
    Path("empty.yaml").write_text("seed_everything: 0")
    assert checkpoint(train("--config", "empty.yaml", *flags, 3, "--ckpt_path", "last")[0])["global_step"] == 6


def test_the_control_is_plain_and_has_the_same_networks():
    table(0)
    flags = ["--recipe", "precise", "--trainer.max_steps", 1]
    ours, plain = (train(*flags, *more)[1]["model"] for more in ([], ["--config", "methods/ensemble.yaml"]))
    assert {key for key in ours if ours[key] != plain[key]} == {"estimator", "weighting", "normalize_gradients"}
    assert plain["normalize_gradients"] is False


def test_python_gets_the_same_recipe_and_ends_in_the_best_state():
    frame = table(3, 120)
    folder, config = train("--recipe", "plain", "--trainer.max_epochs", 1)
    data = mw.TableDataModule(frame, TARGETS)
    recipe = mw.TableRecipe(data, "plain")
    stored, spec = checkpoint(folder)["recipe"]["model"], recipe.model().spec
    assert not list(differences(stored, spec))
    assert data.batch_size == config["data"]["init_args"]["batch_size"]

    scores, model = [], recipe.model(num_particles=2)
    note = LambdaCallback(
        on_validation_end=lambda trainer, _: scores.append(float(trainer.callback_metrics["val/score"]))
    )
    trainer = recipe.trainer(max_epochs=48, callbacks=note, num_sanity_val_steps=0, **QUIET)
    trainer.fit(model, data)
    assert min(scores) < scores[-1]
    assert model.intervals(frame, 0.8)["y1"][0].shape == (120,)
    assert trainer.validate(model, data, verbose=False)[0]["val/score"] == pytest.approx(min(scores))


@pytest.mark.parametrize("epochs", [1, 7, 48, 97, 160])
def test_the_last_epoch_is_validated(epochs):
    assert epochs % table_recipe.validation_interval(epochs) == 0
    assert epochs // table_recipe.validation_interval(epochs) >= min(epochs, 5)


def test_init_from_takes_the_networks_and_the_encoding_and_says_which_heads(capsys):
    frame = table(0)
    first, _ = train(
        "--recipe", "precise", "--model.trunk.feature_dim", 8, "--model.num_particles", 3, "--trainer.max_epochs", 1
    )
    other = frame[frame.a > 0].assign(sign=frame.b > 0).drop(columns="y2").iloc[:, ::-1]
    other.to_csv("other.csv", index=False)
    path, still = first / "checkpoints" / "best.ckpt", ["--model.optimizer.lr", 0, "--trainer.max_epochs", 1]
    second, _ = train("--init_from", path, *still, path="other.csv", targets={"sign": "binary", "y1": "regression"})
    assert "Heads kept: 'y1'. New heads: 'sign'." in capsys.readouterr().out
    before, after = mw.load(path), mw.load(second / "checkpoints" / "best.ckpt")
    assert_close(*(model.ensemble.features(model.ensemble.encoder.encode(frame)) for model in (before, after)))
    assert_close(*(model.ensemble.outputs(model.ensemble.encoder.encode(frame))["y1"] for model in (before, after)))
    path.unlink()
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 2)
    assert checkpoint(second)["global_step"] == 2
