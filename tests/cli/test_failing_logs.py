"""A log that cannot be written is named in one line, and the run goes on."""

import contextlib
import errno
import os
import shutil
import sys
from pathlib import Path

import pytest
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LambdaCallback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mtl_mwgrad as mw
from mtl_mwgrad.cli.runs import run_folders
from mtl_mwgrad.training import tensorboard_log
from tests.helpers import PLANTS, mwgrad, train

OWN_LOGGER = ["--trainer.logger", "TensorBoardLogger", "--trainer.logger.save_dir"]


def block_events(trainer, *_):
    """A folder in the file's place stops every user from writing, root too."""
    for events in Path(trainer.logger.log_dir).glob("events.*"):
        if events.is_file():
            events.unlink()
            events.mkdir()


class BlockEvents(Callback):
    def on_train_start(self, trainer, model):
        block_events(trainer)


class RemoveLog(Callback):
    def on_train_epoch_end(self, trainer, model):
        shutil.rmtree("board", ignore_errors=True)


def assert_went_on(capsys, folder, place):
    out, err = capsys.readouterr()
    (line,) = [line for line in out.splitlines() if "goes on without" in line]
    assert str(place) in line.partition("Cannot write ")[2]
    assert "Traceback" not in out + err
    assert (folder / "metrics.json").exists()


def test_the_events_fail_within_a_run(capsys):
    folder = train("--trainer.callbacks+", f"{__name__}.BlockEvents")
    assert_went_on(capsys, folder, Path("runs/quickstart/version_0"))


def test_the_logs_folder_cannot_be_made(capsys):
    Path("file").touch()
    assert_went_on(capsys, train(*OWN_LOGGER, "file/board"), Path("file/board"))


def test_the_logs_folder_is_removed(capsys):
    assert_went_on(capsys, train(*OWN_LOGGER, "board", "--trainer.callbacks+", f"{__name__}.RemoveLog"), "board")


@pytest.mark.parametrize("name", ["hparams.yaml", "training.json"])
def test_a_side_file_cannot_be_written(name, capsys, monkeypatch):
    (folder := Path("runs/quickstart/version_0")).joinpath(name).mkdir(parents=True)
    monkeypatch.setattr(run_folders, "new_folder", lambda *_: folder)
    assert_went_on(capsys, train(), folder)


def test_a_resumed_run_drops_the_events_after_its_checkpoint():
    folder = train("--trainer.log_every_n_steps", 1, "--trainer.max_steps", 3)
    early = (last := folder / "checkpoints" / "last.ckpt").read_bytes()
    for _ in range(2):
        last.write_bytes(early)
        train("--trainer.log_every_n_steps", 1, "--trainer.max_steps", 6, "--ckpt_path", "last")
    assert [event.step for event in EventAccumulator(str(folder)).Reload().Scalars("train/loss")] == list(range(6))


def test_a_recipes_trainer_goes_on_too(caplog, monkeypatch):
    monkeypatch.setattr(logger := tensorboard_log.log, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    recipe = mw.TableRecipe(mw.TableDataModule(PLANTS, {"height": "regression"}, log_targets=[]), "smooth")
    trainer = recipe.trainer(max_epochs=1, accelerator="cpu", callbacks=LambdaCallback(on_train_start=block_events))
    trainer.fit(recipe.model(num_particles=1), recipe.data)
    (message,) = [record.getMessage() for record in caplog.records if record.name == logger.name]
    assert f"Cannot write {trainer.logger.log_dir}" in message


@pytest.mark.skipif(sys.platform == "win32", reason="its pipes fail with another errno")
def test_the_reader_of_the_progress_goes_away(capsys):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, contextlib.redirect_stdout(pipe):
        folder = train()
    assert capsys.readouterr().err == f"The run goes on without its standard output: {os.strerror(errno.EPIPE)}.\n"
    assert (folder / "metrics.json").exists()


class BlockFigures(Callback):
    def on_train_start(self, trainer, model):
        Path(trainer.logger.log_dir, "metrics.csv").mkdir()


def test_a_csv_log_fails_within_a_run(capsys):
    flags = ["--trainer.logger", "CSVLogger", "--trainer.logger.save_dir", "figures"]
    assert_went_on(capsys, train(*flags, "--trainer.callbacks+", f"{__name__}.BlockFigures"), "figures")


def test_an_evaluation_goes_on_too(capsys):
    best = train() / "checkpoints" / "best.ckpt"
    Path("lightning_logs").touch()
    mwgrad("evaluate", "--ckpt_path", best, "--trainer.logger", "true", "--output", "metrics.json")
    assert_went_on(capsys, Path(), "lightning_logs")
