"""Adapters load on the base that they were trained on, and on no other."""

from functools import partial

import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.models.adapted_base import fingerprint
from tests.helpers import quiet_trainer, saved, whole_batches

INPUTS = {"input_ids": torch.randint(3, 20, (8, 5), generator=torch.Generator().manual_seed(0))}
BATCHES = whole_batches((INPUTS, {"odd": INPUTS["input_ids"][:, 0] % 2}))


def published(folder, kind=transformers.RobertaForMaskedLM):
    """By default without a pooler, so that each load draws another."""
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    kind(transformers.RobertaConfig(vocab_size=20, initializer_range=0.3, **sizes)).save_pretrained(folder)
    return partial(transformers.AutoModel.from_pretrained, folder)


class Wrapping(nn.Module):
    def __init__(self, make, uses_pooler):
        super().__init__()
        self.text = make()
        self.uses_pooler = uses_pooler

    def forward(self, inputs):
        outputs = self.text(**inputs)
        return outputs.pooler_output if self.uses_pooler else outputs.last_hidden_state[:, 0]


def on_base(base):
    return mw.MWGraDModule(nn.Identity, {"odd": mw.Binary()}, 8, 2, backbone=base, adapters=mw.LoRA(2))


def fitted(base):
    model = on_base(base)
    trainer = quiet_trainer()
    trainer.fit(model, BATCHES, BATCHES)
    return model, saved(trainer)


@pytest.mark.parametrize("uses_pooler", [None, False, True], ids=["bare", "wrapped", "wrapped and used"])
def test_a_random_pooler_hinders_no_route(uses_pooler):
    base = published("base")
    if uses_pooler is not None:
        base = partial(Wrapping, base, uses_pooler)
    model, path = fitted(base)
    loaded = mw.load(path, trust=True, backbone=base)
    assert_close(loaded.predict(INPUTS), model.predict(INPUTS))
    assert_close(loaded.intervals(INPUTS, 0.5), model.intervals(INPUTS, 0.5))

    tuned = mw.load(path, trust=True, backbone=base, tasks={"other": mw.Regression()}, strict=False)
    assert_close(tuned.ensemble.features(INPUTS), model.ensemble.features(INPUTS))
    resumed = on_base(base)
    quiet_trainer().validate(resumed, BATCHES, ckpt_path=path, verbose=False)
    assert_close(resumed.predict(INPUTS), model.predict(INPUTS))


def test_the_checkpoint_holds_no_other_weights_and_refuses_another_base():
    _, path = fitted(published("base"))
    held = [key.removeprefix("ensemble.backbone.") for key in torch.load(path)["state_dict"] if "backbone" in key]
    assert held == ["pooler.dense.weight", "pooler.dense.bias", "fingerprint"]
    with pytest.raises(ValueError, match="trained on other weights"):
        mw.load(path, trust=True, backbone=published("another"))


def test_a_checkpoint_whose_fingerprint_covers_the_pooler_loads():
    base = published("base", transformers.RobertaModel)
    model, path = fitted(base)
    stored = torch.load(path)
    state = {key: value for key, value in stored["state_dict"].items() if not key.startswith("ensemble.backbone.")}
    stored["state_dict"] = state | {"ensemble.backbone.fingerprint": fingerprint(base())}
    torch.save(stored, path)
    assert_close(mw.load(path, trust=True, backbone=base).predict(INPUTS), model.predict(INPUTS))

    other = base()
    nn.init.ones_(other.pooler.dense.bias)
    with pytest.raises(ValueError, match="trained on other weights"):
        mw.load(path, trust=True, backbone=lambda: other)
