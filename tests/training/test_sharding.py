"""`shard_backbone` on two CPU ranks, against the same run without it."""

import json
import pickle
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, StochasticWeightAveraging
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset

import mtl_mwgrad as mw
from mtl_mwgrad.scoring.conformal import fingerprint
from mtl_mwgrad.training.callbacks.keep_best import KeepBest
from mtl_mwgrad.training.sharding import _blocks
from tests.cli.jobs import forked, ranks
from tests.helpers import (
    checkpoint,
    loader,
    mwgrad,
    newest_run,
    quiet_trainer,
    tiny_data,
    tiny_model,
)
from tests.processes import on_ranks
from tests.tiny_encoders import WORDS, save_text_encoder, save_tiny_resnet

BASES = {"frozen": {"freeze_backbone": True}, "adapters": {"adapters": mw.LoRA(rank=2, last_layers=2)}}


class Base(nn.Module):
    """With sizes that two ranks cannot halve, a scalar, and a weight that a block shares with the rest."""

    def __init__(self):
        super().__init__()
        self.first, self.scale = nn.Linear(3, 3), nn.Parameter(torch.tensor(0.9))
        self.blocks = nn.ModuleList(nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)) for _ in range(5))
        self.blocks[0][2].bias = self.first.bias

    def forward(self, x):
        x = self.scale * self.first(x)
        for block in self.blocks:
            x = x + block(x)
        return x


class Uneven(IterableDataset):
    """The first rank has four batches, and the second has one."""

    def __iter__(self):
        batches = list(loader(*tiny_data(19), 4))
        return iter(batches[4:] if torch.distributed.get_rank() else batches[:4])


def run(base, shards, ranks=2, path=None, epochs=2, **arguments):
    model, held = tiny_model(backbone=Base, shard_backbone=shards, **BASES[base]), []
    x, targets = tiny_data()
    targets["b"][1::2] = -100  # the second rank has no label of this task

    def count(*_):
        parameters = nn.ModuleList([backbone, model.backbone]).parameters()
        held.append(sum(getattr(p, "to_local", p.detach)().numel() for p in parameters))

    saving = ModelCheckpoint(f"{base}-{shards}", "{epoch}", save_top_k=-1, enable_version_counter=False)
    callbacks = [LambdaCallback(on_train_batch_end=count), *([] if path else [saving, KeepBest()])]
    where = {"devices": 2, "strategy": "ddp"} if ranks == 2 else {}
    trainer = quiet_trainer(max_epochs=epochs, callbacks=callbacks, enable_checkpointing=not path, **where, **arguments)
    uneven = DataLoader(Uneven(), batch_size=None) if ranks == 2 else loader(*tiny_data(19))
    order = torch.utils.data.DistributedSampler(x, 2, trainer.global_rank, shuffle=False) if ranks == 2 else None
    backbone = model.backbone
    trainer.fit(model, loader(x, targets, 8 // ranks, sampler=order), uneven, ckpt_path=path, weights_only=True)
    validated = model.report["tasks"]
    trainer.test(model, uneven, verbose=False)
    predicted = torch.cat([answers["a"].mean for answers in trainer.predict(model, uneven)])
    assert model.backbone is backbone
    assert type(backbone) is Base
    whole = pickle.loads(pickle.dumps(model.ensemble))
    results = {"state": model.state_dict(), "validated": validated, "tested": model.report["tasks"]}
    return (
        results | {"predicted": predicted, "whole": whole(x)["a"].mean},
        held,
        (model.calibration, fingerprint(whole)),
    )


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize("base", BASES)
def test_it_trains_scores_and_resumes_as_without_sharding(base):
    def runs():
        whole, sharded = (run(base, shards, num_sanity_val_steps=2) for shards in (False, True))
        return whole, sharded, run(base, True, path=f"{base}-False/epoch=0.ckpt")

    (first, second), alone = on_ranks(runs), run(base, True, ranks=1, path=f"{base}-True/epoch=0.ckpt")
    for (expected, all_weights, _), (found, held, (calibration, bits)), _ in (first, second):
        assert_close(found, expected, rtol=1e-5, atol=1e-6)
        assert max(held) < 0.7 * min(all_weights)
        assert calibration["fingerprint"] == bits
    last = torch.load(f"{base}-False/epoch=1.ckpt", weights_only=True)["state_dict"]
    assert_close(torch.load(f"{base}-True/epoch=1.ckpt", weights_only=True)["state_dict"], last, rtol=1e-5, atol=1e-6)
    for resumed, *_ in (first[2], alone):
        assert_close(resumed["state"], last, rtol=1e-4, atol=1e-5)
    torch.manual_seed(1)
    loaded = mw.load(f"{base}-True/epoch=1.ckpt", trust=True, backbone=partial(seeded_base, 1))
    assert loaded.intervals(tiny_data()[0], 0.5)["a"].shape == (32, 3)


def checkpointed_bert(folder):
    backbone = mw.TextBackbone(folder)
    backbone.network.gradient_checkpointing_enable({"use_reentrant": False})
    return backbone


def test_pretrained_backbones_shard_too():
    """One has its channels last, and the other runs its layers again in the backward pass."""
    photos = partial(mw.ImageBackbone, save_tiny_resnet("pixels")), torch.rand(16, 3, 32, 32)
    texts = partial(checkpointed_bert, save_text_encoder("words", 0)), torch.randint(5, 15, (16, 6))

    def trained(shards):
        for backbone, x in (photos, texts):
            arguments = {"backbone": backbone, "adapters": mw.LoRA(rank=2), "shard_backbone": shards}
            model = tiny_model(trunk=nn.Identity, feature_dim=None, num_particles=2, **arguments)
            quiet_trainer(devices=2, strategy="ddp").fit(model, loader(x, tiny_data(16)[1], 4))
            yield model.state_dict()

    assert_close(*on_ranks(lambda: [list(trained(shards)) for shards in (False, True)])[0])


def seeded_base(seed):
    torch.manual_seed(seed)
    return Base()


def test_the_blocks_are_the_members_of_lists_that_share_nothing():
    wrapped = nn.Sequential(base := Base(), nn.Tanh())
    assert list(_blocks(wrapped, wrapped)) == list(base.blocks[1:])


def test_what_cannot_be_sharded_is_refused():
    for arguments in ({}, {"backbone": Base}):
        with pytest.raises(ValueError, match="stays frozen"):
            tiny_model(shard_backbone=True, **arguments)

    def refusals():
        thaw = LambdaCallback(on_train_epoch_start=lambda _, model: model.backbone.requires_grad_())
        model = tiny_model(backbone=Base, freeze_backbone=True, shard_backbone=True)
        for callback, cause in [(StochasticWeightAveraging(0.1), "averaging"), (thaw, "frozen"), (thaw, "failed")]:
            with pytest.raises(ValueError, match=cause):
                quiet_trainer(devices=2, strategy="ddp", callbacks=[callback]).fit(model, loader(*tiny_data()))

    on_ranks(refusals)


@pytest.mark.parametrize("strategy", ["ddp", "ddp_fork"])
def test_the_command_tests_its_best_checkpoint_on_all_rows(strategy, monkeypatch):
    monkeypatch.setattr("mtl_mwgrad.pretrained.text_backbone.TOKENS_PER_GROUP", 12)
    with open("texts.csv", "w") as file:
        file.write("text,y,part\n")
        for row, part in enumerate(["train"] * 32 + ["val"] * 7 + ["test"] * 13):
            # Validation contradicts training, so the best checkpoint is an early one.
            file.write(f"{' '.join([WORDS[row % 2]] * (1 + row % 7))},{(row + (part == 'val')) % 2},{part}\n")
    command = ["train", "--data", "TableDataModule", "--data.path", "texts.csv", "--data.columns", "{text: text}"]
    command += ["--data.targets", "{y: binary}", "--data.text_encoder", save_text_encoder("words", 0)]
    command += ["--recipe", "adapters", "--model.num_particles", 2, "--trainer.max_epochs", 4, "--data.batch_size", 8]
    command += ["--trainer.accelerator", "cpu", "--trainer.precision", 32, "--trainer.devices", 2]
    command += ["--trainer.strategy", strategy, "--model.shard_backbone", "true"]
    command += ["--model.optimizer.lr", 0.02, "--data.split_column", "part"]
    if strategy == "ddp":
        codes, output = forked(command, *ranks("torchrun"))
        assert codes == [0, 0], output
    else:
        mwgrad(*command)
    assert checkpoint(newest_run(), "best")["global_step"] < checkpoint(newest_run())["global_step"]
    mwgrad("evaluate", "--ckpt_path", newest_run() / "checkpoints" / "best.ckpt", "--output", "alone.json")
    with open(newest_run() / "metrics.json") as together, open("alone.json") as alone:
        assert_close(json.load(together)["tasks"], json.load(alone)["tasks"], rtol=1e-4, atol=1e-5)
