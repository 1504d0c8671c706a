"""A fit that resumes on other validation rows drops its old best score, and only then."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader

from mtl_mwgrad.checkpoints.formats.upgrading import upgrade
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from tests.helpers import checkpoint, flat, loader, mwgrad, newest_run, quiet_trainer, saved, tiny_data, tiny_model

X, LABELS = tiny_data()
pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists and is not empty")


def fit(validation, epochs, ckpt_path=None, **arguments):
    """It climbs, so that its first state is its best."""
    optimizer = partial(torch.optim.SGD, lr=0.2, maximize=True)
    model = tiny_model(optimizer=optimizer, lr_scheduler=ReduceLROnPlateau)
    holders = {
        "keep": KeepBest(),
        "stop": EarlyStopping("val/loss", patience=9),
        "save": ModelCheckpoint("best", "best", monitor="val/loss"),
        "other": ModelCheckpoint("other", monitor="epoch"),
    }
    trainer = quiet_trainer(max_epochs=epochs, callbacks=list(holders.values()), enable_checkpointing=True, **arguments)
    holders["keep"].on_train_end = lambda *_: saved(trainer, f"{epochs}.ckpt")  # before it restores its state
    trainer.fit(model, loader(X, LABELS, 32), validation, ckpt_path=ckpt_path)
    return model, holders, trainer.lr_scheduler_configs[0].scheduler


def rows(places, **labels):
    return loader(X[places], {name: values[places] for name, values in (LABELS | labels).items()})


EVERY = torch.arange(32)
CHANGES = {
    "the same": (rows(EVERY), {}, False),
    "in another order": (rows(EVERY.flip(0)), {}, False),
    "in other batches": (loader(X, LABELS, 5), {}, False),
    "fewer": (rows(EVERY[1:]), {}, True),
    "limited": (rows(EVERY), {"limit_val_batches": 2}, True),
    "one other input": (loader(X.index_fill(0, torch.tensor(3), 0.5), LABELS), {}, True),
    "one other label": (rows(EVERY, b=torch.cat([1 - LABELS["b"][:1], LABELS["b"][1:]])), {}, True),
    "labels in other places": (rows(EVERY, a=LABELS["a"].roll(1)), {}, True),
}


@pytest.mark.parametrize("change", CHANGES)
def test_every_holder_of_a_best_score(change):
    validation, arguments, is_dropped = CHANGES[change]
    first = fit(rows(EVERY), 2)[0]
    model, holders, plateau = fit(validation, 3, "2.ckpt", **arguments)
    assert holders["stop"].wait_count == plateau.num_bad_epochs == (0 if is_dropped else 2)
    assert [path.name for path in Path("best").iterdir()] == ["best.ckpt"]
    assert torch.load("best/best.ckpt", weights_only=True)["global_step"] == (3 if is_dropped else 1)
    assert torch.equal(flat(model), flat(first)) != is_dropped
    assert holders["other"].best_model_score == 0


def test_a_random_augmentation_makes_no_other_rows():
    def noisy(batch):
        inputs, labels = torch.utils.data.default_collate(batch)
        return inputs + 0.01 * torch.randn_like(inputs), labels

    validation = DataLoader(rows(EVERY).dataset, 8, collate_fn=noisy)
    fit(validation, 2)
    assert fit(validation, 3, "2.ckpt")[1]["stop"].wait_count == 2


@pytest.mark.parametrize(("count", "is_dropped"), [(32, False), (24, True)])
def test_an_earlier_format_tells_by_the_number_of_rows(count, is_dropped):
    fit(rows(EVERY), 2)
    stored = torch.load("2.ckpt", weights_only=True) | {"format_version": 4}
    del stored["validation_rows"]
    upgrade(stored)
    torch.save(stored, "2.ckpt")
    assert fit(rows(EVERY[:count]), 3, "2.ckpt")[1]["stop"].wait_count == (0 if is_dropped else 2)


def write(name, seed, parts=("train", "train", "val", "test")):
    values = np.random.default_rng(seed).normal(size=(40, 2))
    pd.DataFrame({"x": values[:, 0], "y": values[:, 1], "part": np.resize(parts, 40)}).to_csv(name, index=False)


def train(*flags):
    """Nothing is learnt, so no later state beats the first on the same rows."""
    data = ["--data", "TableDataModule", "--data.path", "log", "--data.targets", "{y: regression}"]
    model = ["--recipe", "none", "--model.num_particles", 2, "--model.optimizer.lr", 0, "--data.batch_size", 64]
    stopping = ["--trainer.callbacks", "EarlyStopping", "--trainer.callbacks.monitor", "val/loss"]
    mwgrad("train", *data, "--data.split_column", "part", *model, *stopping, "--trainer.callbacks.patience", 1, *flags)
    return newest_run()


@pytest.mark.parametrize(("parts", "goes_on"), [(["train", "test"], False), (["train", "val"], True)])
def test_a_run_that_had_stopped_goes_on_once_its_folder_has_more_validation_rows(parts, goes_on):
    Path("log").mkdir()
    write("log/a.csv", 0)
    before = checkpoint(train())
    assert "data_crc" not in before["callbacks"]["RunCheckpoints"]
    write("log/b.csv", 1, parts)
    after = checkpoint(train("--ckpt_path", "last"))
    assert (after["global_step"] > before["global_step"]) == goes_on
    scores = [each["callbacks"]["RunCheckpoints"]["best_loss"] for each in (before, after)]
    assert math.isclose(*scores) != goes_on
