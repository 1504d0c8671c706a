"""The defaults for a table, and fine-tuning on another."""

import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.cli.runs.differences import differences
from mtl_mwgrad.cli.runs.request import Request
from mtl_mwgrad.data.loaders import EpochSampler
from mtl_mwgrad.tables.recipes import picking
from mtl_mwgrad.tables.recipes.settings import Picks, validation_interval
from mtl_mwgrad.training.callbacks.same_recipe import SameRecipe
from tests.cli.jobs import forked, ranks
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


def pick_always(monkeypatch, *picks):
    """Replace the trial by its result."""
    monkeypatch.setattr(picking, "pick", lambda *_: Picks(*picks))


def test_the_run_says_what_it_picked_and_repeats_and_resumes_without_a_trial(capsys, monkeypatch):
    frame = table(0)
    frame.assign(y1=np.exp(frame.y1)).to_csv("table.csv", index=False)
    flags = ["--model.num_particles", 2, "--model.trunk.feature_dim", 16, "--trainer.max_epochs"]
    with monkeypatch.context() as patch:
        pick_always(patch, "precise", ["y1"], [1.5, 1.0, 0.0])
        first, config = train(*flags, 2)
    said = "Recipe precise: 2 × SharedMLP(depth=3, embedded=3, input_scales=[1.5, 1.0, 0.0], feature_dim=16), Muon"
    assert said in capsys.readouterr().out
    assert mw.load(first / "checkpoints" / "last.ckpt").flow.normalize
    assert config["model"]["temperature"] == pytest.approx(1 / 168, rel=0.01)
    assert config["data"]["init_args"]["log_targets"] == ["y1"]

    model = mw.load(first / "checkpoints" / "best.ckpt")
    assert model.tasks["y1"].log_offset is not None
    assert torch.equal(model(frame)["y2"], model(frame.assign(c=0.0))["y2"])
    assert not torch.equal(model(frame)["y2"], model(frame.assign(b=0.0))["y2"])

    monkeypatch.delattr(picking, "Trial")
    mwgrad("train", "--config", first / "config.yaml")
    assert_same_state(checkpoint(newest_run()), checkpoint(first))
    Path("empty.yaml").write_text("seed_everything: 0")
    resumed, resumed_config = train("--config", "empty.yaml", *flags, 3, "--ckpt_path", "last")
    assert checkpoint(resumed)["global_step"] == 6
    assert (resumed_config["model"], resumed_config["data"]) == (config["model"], config["data"])


def settings_of(*flags, **earlier):
    data = ["--data", "TableDataModule", "--data.path", "table.csv", "--data.targets", json.dumps(TARGETS)]
    return Request([*data, "--trainer.accelerator", "cpu", *map(str, flags)]).settings(**earlier)


@pytest.mark.parametrize("batch_size", [None, 32])
@pytest.mark.parametrize("devices", [1, 2, 3])
def test_a_recipe_takes_the_same_steps_on_any_number_of_devices(devices, batch_size):
    data = mw.TableDataModule(table(1, 1000), TARGETS, batch_size=batch_size)
    trainer = mw.TableRecipe(data, "noisy").trainer(accelerator="cpu", devices=devices, strategy="ddp", **QUIET)
    sampler = EpochSampler(data.dataset("train"), data.batch_size, devices, rank=0, seed=0)
    assert trainer.max_epochs * math.ceil(len(sampler) / data.batch_size) == pytest.approx(200, rel=0.1)
    assert trainer.max_epochs % trainer.check_val_every_n_epoch == 0
    assert batch_size in (None, data.batch_size)
    if devices == 2:
        settings = settings_of("--recipe", "noisy", "--trainer.devices", 2, "--data.batch_size", batch_size or "null")
        assert settings["trainer"]["max_epochs"] == trainer.max_epochs
        assert settings["data"]["init_args"]["batch_size"] == data.batch_size


def test_a_resumed_run_keeps_its_length_and_batch_on_several_devices():
    table(1, 1000)
    earlier = {"recipe": "noisy", "model": {"temperature": 0.00143}, "data": {"init_args": {"batch_size": 128}}}
    for recorded, epochs in ({}, 32), ({"max_epochs": 64}, 64):  # the first release recorded no length
        settings = settings_of("--trainer.devices", 2, earlier=earlier | recorded, checkpoint={})
        assert settings["trainer"]["max_epochs"] == epochs
        assert settings["data"]["init_args"].items() >= {"batch_size": 128, "log_targets": []}.items()


def test_ranks_whose_own_trials_disagree_do_not_train(monkeypatch):
    frame = table(1)

    def set_up(of_first_rank, own):
        callbacks = []
        for picks in (of_first_rank, own):
            pick_always(monkeypatch, *picks)
            trainer = mw.TableRecipe(mw.TableDataModule(frame, TARGETS)).trainer(**QUIET)
            callbacks += [callback for callback in trainer.callbacks if isinstance(callback, SameRecipe)]
        monkeypatch.setattr(trainer.strategy, "broadcast", lambda _: callbacks[0].recipe)
        callbacks[1].setup(trainer, None, "fit")

    set_up(("smooth", [], [1.0, 0.5, 0.1]), ("smooth", [], [1.0, 0.501, 0.1]))
    with pytest.raises(ValueError, match=r"picked different recipes: smooth.* noisy.*Name the recipe"):
        set_up(("smooth", []), ("noisy", []))


def test_under_torchrun_only_the_first_rank_runs_the_trial(monkeypatch):
    def pick(*_):
        Path(f"trial on rank {os.environ['RANK']}").touch()
        return Picks("smooth", [], [1.0, 0.5, 0.1])

    table(1)
    monkeypatch.setattr(picking, "pick", pick)
    command = ["train", "--data", "TableDataModule", "--data.path", "table.csv", "--data.targets", json.dumps(TARGETS)]
    command += ["--trainer.accelerator", "cpu", "--trainer.devices", 2, "--trainer.max_epochs", 1]
    codes, output = forked(command, *ranks("torchrun"))
    assert codes == [0, 0], output
    assert [path.name for path in Path().glob("trial*")] == ["trial on rank 0"]
    assert "Combined batch: 128 (64 x 2 devices)" in output


def test_a_config_that_the_first_release_saved_gets_no_logarithm(monkeypatch):
    frame = table(1)
    frame.assign(y1=np.exp(frame.y1)).to_csv("table.csv", index=False)
    saved = settings_of("--recipe", "noisy", "--data.log_targets", "[]")
    del saved["data"]["init_args"]["log_targets"]
    Path("saved.yaml").write_text(yaml.safe_dump(saved))
    monkeypatch.delattr(picking, "Trial")
    assert Request(["--config", "saved.yaml"]).settings()["data"]["init_args"]["log_targets"] == []


def test_the_control_is_plain_and_has_the_same_networks():
    table(0)
    flags = ["--recipe", "precise", "--trainer.max_steps", 1]
    ours, plain = (train(*flags, *more)[1]["model"] for more in ([], ["--config", "methods/ensemble.yaml"]))
    assert {key for key in ours if ours[key] != plain[key]} == {"estimator", "weighting"}
    assert not mw.load(newest_run() / "checkpoints" / "last.ckpt").flow.normalize


def test_python_gets_the_same_recipe_and_keeps_the_best_state():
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
    trainer = recipe.trainer(
        max_epochs=48, callbacks=note, num_sanity_val_steps=0, **QUIET | {"enable_checkpointing": True}
    )
    trainer.fit(model, data)
    assert min(scores) < scores[-1]
    assert model.intervals(frame, 0.8)["y1"][0].shape == (120,)
    assert trainer.validate(model, data, verbose=False)[0]["val/score"] == pytest.approx(min(scores))
    assert_close(mw.load(trainer.checkpoint_callback.best_model_path)(frame), model(frame))
    assert trainer.checkpoint_callback.best_model_score == pytest.approx(min(scores))
    assert trainer.validate(ckpt_path="best", datamodule=data, verbose=False)[0]["val/score"] == pytest.approx(
        min(scores)
    )


def test_a_fit_that_resumes_in_another_folder_has_one_best_state():
    frame = table(0).assign(part=["train", "val"] * 120)
    frame.loc[frame.part == "val", ["y1", "y2"]] *= -1  # so that validation prefers the first state
    data = mw.TableDataModule(frame, TARGETS, split_column="part")
    recipe = mw.TableRecipe(data, "smooth")
    model = recipe.model(num_particles=2, lr_scheduler=None)
    saving = QUIET | {"enable_checkpointing": True}
    first = recipe.trainer(max_epochs=1, default_root_dir="first", **saving)
    first.fit(model, data)
    best = model(frame)

    second = recipe.trainer(max_epochs=3, default_root_dir="second", **saving)
    with pytest.warns(UserWarning, match="dirpath has changed"):
        second.fit(model, data, ckpt_path="first/checkpoints/last.ckpt")
    assert_close(model(frame), best)
    assert_close(mw.load(second.checkpoint_callback.best_model_path)(frame), best)


def test_validating_by_steps_keeps_the_recipes_length():
    recipe = mw.TableRecipe(mw.TableDataModule(table(1), TARGETS), "noisy")
    assert recipe.trainer(val_check_interval=1, **QUIET).max_epochs == recipe.trainer(**QUIET).max_epochs == 96


@pytest.mark.parametrize("epochs", [1, 7, 48, 97, 160])
def test_the_last_epoch_is_validated(epochs):
    assert epochs % validation_interval(epochs) == 0
    assert epochs // validation_interval(epochs) >= min(epochs, 5)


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
    # The new table's y1 has another mean and spread, so this fails if the kept head is given its scale.
    assert_close(after.predict(frame)["y1"]._asdict(), before.predict(frame)["y1"]._asdict(), equal_nan=True)
    path.unlink()
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 2)
    assert checkpoint(second)["global_step"] == 2
