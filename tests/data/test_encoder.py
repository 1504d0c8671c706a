"""An input encoder of the user's own."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningDataModule
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import (
    assert_same_state,
    checkpoint,
    loader,
    mwgrad,
    newest_run,
    quiet_trainer,
    tiny_data,
    tiny_model,
)

X, TARGETS = tiny_data()


class Centred(mw.InputEncoder):
    trunk_arguments = property(lambda self: {"in_features": self.width})

    def __init__(self, width):
        super().__init__()
        self.width, self.met = width, []
        self.register_buffer("mean", torch.zeros(width))

    def meet(self, data, ensemble):
        self.met.append(data.offset)

    def begin_fit(self, data, ensemble, is_resumed):
        if not is_resumed:
            self.mean.copy_(data.rows.mean(0))

    def encode(self, raw):
        return torch.tensor([[float(word) for word in line.split()] for line in raw])

    def forward(self, inputs):
        return inputs - self.mean

    def example(self, count):
        return torch.zeros(count, self.width)


class Rows(LightningDataModule):
    def __init__(self, offset: float = 100):
        super().__init__()
        self.offset, self.rows, self.input_encoder = offset, X + offset, Centred(3)
        self.tasks = {"a": mw.Classification(3), "b": mw.Classification(2)}

    def train_dataloader(self):
        return loader(self.rows, TARGETS)

    test_dataloader = train_dataloader


def test_the_model_takes_a_copy_and_keeps_it_for_other_data():
    model, plain, data = tiny_model(), tiny_model(), Rows()
    quiet_trainer().fit(model, data)
    quiet_trainer().fit(plain, loader(X - X.mean(0), TARGETS))
    assert_close(
        model.predict(["101 99 100"]), plain.predict(torch.tensor([[1, -1, 0]]) - X.mean(0)), atol=1e-3, rtol=0
    )
    quiet_trainer().test(model, Rows(7), verbose=False)
    assert (model.ensemble.encoder.met, data.input_encoder.met) == ([100, 7], [])


def test_it_is_stored_resumed_fine_tuned_and_exported():
    command = ["train", "--data", f"{__name__}.Rows", "--model.lr_scheduler", "null", "--trainer.max_epochs"]
    mwgrad(*command, 2, "--trainer.default_root_dir", "whole")
    mwgrad(*command, 1)
    mwgrad(*command, 2, "--ckpt_path", "last")
    assert_same_state(checkpoint(run := newest_run()), checkpoint(newest_run("whole")))

    path = run / "checkpoints" / "last.ckpt"
    with pytest.raises(ValueError, match="encoder was not loaded"):
        mw.load(path)
    for model in (mw.load(path, input_encoder=Centred(3)), mw.load(path, trust=True, strict=False)):
        assert_close(model.ensemble.encoder.mean, X.mean(0) + 100)
    mwgrad("evaluate", "--ckpt_path", path, "--trust", "--output", "again.json")
    assert json.loads(Path("again.json").read_text()) == json.loads((run / "metrics.json").read_text())
    mwgrad("export", "--ckpt_path", path, "--trust")
    exported = torch.export.load("model.pt2").module()(torch.tensor([[101.0, 99, 100]] * 2))
    assert_close(exported["a"]["mean"], model.predict(["101 99 100"] * 2)["a"].mean)
    with pytest.raises(ValueError, match="input encoder of your own, and this one has none"):
        quiet_trainer().test(tiny_model(), loader(X, TARGETS), ckpt_path=path)


@pytest.mark.parametrize("flags", [[], ["--coverage", "0.5"]])
def test_the_command_hands_it_an_array_as_stored_and_imports_no_tables(flags, monkeypatch):
    model, lines = tiny_model(), ["101 99 100", "98 100 103"]
    (trainer := quiet_trainer()).fit(model, Rows())
    trainer.validate(model, loader(X + 100, TARGETS), verbose=False)
    trainer.save_checkpoint("model.ckpt")
    np.save("lines.npy", lines)
    monkeypatch.delitem(sys.modules, "mtl_mwgrad.cli.commands.predict", raising=False)
    for name in ["mtl_mwgrad.tables", *(name for name in sys.modules if name.startswith("mtl_mwgrad.tables."))]:
        monkeypatch.setitem(sys.modules, name, None)
    mwgrad("predict", "lines.npy", "--ckpt_path", "model.ckpt", "--trust", "--output", "out.npz", *flags)
    with np.load("out.npz") as output:
        assert_close(torch.tensor(output["a/confidence"]), model.predict(lines)["a"].confidence)
