"""Storing a `ParticleModule`, with and without adapters, and `save` on both modules."""

import copy
import pickle
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from peft import PeftModel
from torch import nn
from torch.testing import assert_close
from transformers import GPT2Config, GPT2LMHeadModel

import mtl_mwgrad as mw
from tests.helpers import flat, loader, quiet_trainer, saved, tiny_data, tiny_model, whole_batches
from tests.training.problems import POINTS, Field, batches, losses, model


def trained(made, **arguments):
    trainer = quiet_trainer(**arguments)
    trainer.fit(made, batches(), batches())
    return trainer


@pytest.mark.parametrize("arguments", [{}, {"weighting": mw.TorchJD("FAMO")}, {"estimator": mw.Critic()}])
def test_a_resumed_fit_equals_an_uninterrupted_one(arguments):
    arguments = arguments | {"optimizer": torch.optim.AdamW}
    whole, resumed = model(**arguments), model(**arguments)
    trained(whole, max_epochs=2)
    path = saved(trained(model(**arguments)))
    quiet_trainer(max_epochs=2).fit(resumed, batches(), batches(), ckpt_path=path)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_loading_needs_trust_or_the_factory():
    made = model()
    path = saved(trained(made))
    with pytest.raises(ValueError, match=r"make_network was not loaded.*trust"):
        mw.load(path)
    for loaded in (mw.load(path, trust=True), mw.ParticleModule.load_from_checkpoint(path, make_network=Field)):
        assert_close(loaded(POINTS), made(POINTS))
        assert_close(loaded.weights, made.weights)
    with pytest.raises(ValueError, match=r"losses was not loaded.*trust"):
        quiet_trainer().validate(mw.load(path, make_network=Field), batches())
    with pytest.raises(ValueError, match="is a ParticleModule, and no MWGraDModule"):
        mw.MWGraDModule.load_from_checkpoint(path)


def test_a_loaded_model_trains_on_other_losses():
    path = saved(trained(model()))
    other = mw.load(path, trust=True, losses=lambda network, points: {"flat": losses(network, points)["slope"]})
    with pytest.warns(UserWarning, match="bias"):
        trained(other, max_epochs=2)
    assert other.loss_names == ["flat"]


class Scaled(mw.ParticleModule):
    def __init__(self, *positional, **arguments):
        super().__init__(*positional, **arguments)
        self.register_buffer("epochs", torch.zeros(()))
        self.note = nn.Linear(1, 1).requires_grad_(False)

    def on_validation_epoch_end(self):
        self.epochs += 1


@pytest.mark.parametrize("is_trained", [False, True])
@pytest.mark.parametrize("cls", [mw.ParticleModule, Scaled])
def test_a_copy_a_pickle_and_a_saved_file_train_on_alike(cls, is_trained):
    made = model(cls=cls)
    if is_trained:
        trained(made)
    made.save("model.ckpt")
    pickled = pickle.dumps(made)
    assert b"mtl_mwgrad.training" not in pickled
    twins = [copy.deepcopy(made), pickle.loads(pickled), mw.load("model.ckpt", trust=True)]
    trained(made)
    for twin in twins:
        trained(twin)
        assert type(twin) is cls
        assert twin.report == made.report
        assert_close(twin.state_dict(), made.state_dict())


def test_weight_averaging_saves_a_checkpoint_that_loads():
    made = model()
    path = saved(trained(made, callbacks=[EMAWeightAveraging(decay=0.5)]))
    assert_close(mw.load(path, trust=True)(POINTS), made(POINTS))


@pytest.mark.parametrize("path", ["folder/model.ckpt", "memory://models/model.ckpt"])
def test_save_writes_all_that_predictions_need_and_no_more(path):
    made = tiny_model(optimizer=torch.optim.AdamW)
    trainer = quiet_trainer()
    trainer.fit(made, loader(*tiny_data()), loader(*tiny_data()))
    mw.load(saved(trainer, "full.ckpt"), trust=True).save(path)
    loaded = mw.load(path, trust=True)
    inputs, _ = tiny_data()
    assert_close(loaded.predict(inputs), made.predict(inputs))
    assert_close(loaded.intervals(inputs), made.intervals(inputs))
    made.save("small.ckpt")
    assert Path("small.ckpt").stat().st_size < 0.6 * Path("full.ckpt").stat().st_size


# Adapters

TOKENS = torch.randint(30, (4, 6), generator=torch.Generator().manual_seed(0))


def make_language_model():
    """It draws its weights at random, as a pretrained model does with a new head."""
    return GPT2LMHeadModel(GPT2Config(vocab_size=30, n_embd=16, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0))


def corpora(network, batch):
    return {name: network(tokens, labels=tokens).loss for name, tokens in batch.items()}


def adapted(make_network=make_language_model):
    made = model(make_network, corpora, adapters=mw.LoRA(rank=2, layers=["c_attn", "c_fc"]), num_particles=2)
    data = whole_batches({"news": TOKENS, "code": TOKENS.flip(0) // 2})
    trainer = quiet_trainer(max_epochs=3)
    trainer.fit(made, data, data)
    return made.eval(), trainer


def test_the_base_is_held_once_and_not_stored():
    made, trainer = adapted()
    assert sum(isinstance(module, GPT2LMHeadModel) for module in made.modules()) == 1
    path = saved(trainer)
    assert not [key for key in torch.load(path)["state_dict"] if "wte" in key]
    logits = made(TOKENS).logits
    assert logits.shape == (2, 4, 6, 30)
    assert not torch.allclose(*logits)
    assert_close(mw.load(path, trust=True)(TOKENS).logits, logits)
    assert_close(pickle.loads(pickle.dumps(made))(TOKENS).logits, logits)


def test_a_particle_generates_and_its_adapters_load_in_peft():
    made, _ = adapted()
    logits = made(TOKENS).logits
    network = made.network(1)
    assert type(network) is GPT2LMHeadModel
    assert not any(module._forward_hooks or module._forward_pre_hooks for module in network.modules())
    assert_close(network(TOKENS).logits, logits[1])
    assert network.generate(TOKENS, max_new_tokens=2, min_new_tokens=2, pad_token_id=0).shape == (4, 8)
    made.save_adapters("adapters", 1)
    torch.manual_seed(1)
    assert_close(PeftModel.from_pretrained(make_language_model(), "adapters").eval()(TOKENS).logits, logits[1])
    assert_close(made(TOKENS).logits, logits)


@pytest.mark.parametrize("reentrant", [False, True])
def test_adapters_learn_the_same_under_gradient_checkpointing(reentrant):
    def checkpointing(reentrant):
        network = make_language_model()
        network.gradient_checkpointing_enable({"use_reentrant": reentrant})
        return network

    assert_close(flat(adapted(partial(checkpointing, reentrant))[0]), flat(adapted()[0]))
