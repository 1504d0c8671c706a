"""A batch's features mean the same whatever its length happens to be."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.checkpoints.matching import LAYOUT, stored_layout
from mtl_mwgrad.models.layout import encoded_layout
from tests.helpers import quiet_trainer, saved, whole_batches

WIDTH = 4


class Pooling(nn.Linear):
    def forward(self, sequences):
        return super().forward(sequences.mean(2))


def convolution():
    return nn.Conv1d(3, WIDTH, 1)


def sequences(*lengths):
    labels = {"kind": torch.arange(6) % 2, "size": torch.arange(6.0), "own": torch.arange(6.0)}
    return whole_batches(*((torch.randn(6, 3, length), labels) for length in lengths))


def model_of_sequences():
    tasks = {"kind": mw.Binary(), "size": mw.Regression(), "own": mw.Regression(head=partial(Pooling, out_features=1))}
    return mw.MWGraDModule(convolution, tasks, WIDTH, num_particles=2)


@pytest.mark.parametrize("lengths", [(7, WIDTH), (WIDTH, 7)])
def test_a_sequence_as_long_as_it_is_wide_is_pooled_like_the_others(lengths):
    model, trainer, x = model_of_sequences(), quiet_trainer(), torch.randn(5, 3, WIDTH)
    trainer.fit(model, sequences(*lengths))
    for opened in (model, mw.load(saved(trainer), trust=True)):
        assert_close(opened.predict(x), opened.predict(x.repeat(1, 1, 2)), equal_nan=True, rtol=1e-4, atol=1e-5)


def test_a_model_that_learnt_on_the_other_axis_is_refused():
    model = model_of_sequences()
    quiet_trainer().fit(model, sequences(WIDTH))
    with pytest.raises(ValueError, match=r"has read its features as \(batch, tokens, features\)"):
        model.predict(torch.randn(5, 3, 7))


class Latents(nn.Module):
    """Always three tokens, however long the input is."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 3 * WIDTH)

    def forward(self, x, attention_mask):
        return self.layer((x * attention_mask[..., None]).sum(1)).unflatten(1, (3, WIDTH))


def test_a_mask_that_matches_the_tokens_by_chance_is_not_theirs():
    x, mask = torch.randn(2, 5, 3), torch.tensor([[1, 1, 0, 0, 0]] * 2)
    long, short = ({"x": x[:, :length], "attention_mask": mask[:, :length]} for length in (5, 3))
    model = mw.MWGraDModule(Latents, {"y": mw.Binary()}, WIDTH, num_particles=2)
    quiet_trainer().fit(model, whole_batches(*((inputs, {"y": torch.ones(2)}) for inputs in (short, long))))
    assert_close(model(short), model(long))


def encoder():
    layer = nn.TransformerEncoderLayer(WIDTH, 1, 8, dropout=0, batch_first=True)
    return nn.TransformerEncoder(layer, 1, enable_nested_tensor=False)


class Positional(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = encoder()

    def forward(self, x, src_key_padding_mask):
        return self.encoder(x, src_key_padding_mask=src_key_padding_mask)


def by_keyword(x, padding):
    return {"src": x, "src_key_padding_mask": padding}


FORMS = {
    "keyword": (encoder, by_keyword),
    "float": (encoder, lambda x, padding: by_keyword(x, torch.zeros(padding.shape).masked_fill(padding, -torch.inf))),
    "tuple": (Positional, lambda x, padding: (x, padding)),
    "decoder": (
        partial(nn.Transformer, WIDTH, 2, 1, 1, 8, 0, batch_first=True),
        lambda x, padding: {"src": x[:, :1], "tgt": x, "tgt_key_padding_mask": padding},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_torchs_padding_changes_neither_training_nor_predictions(form):
    trunk, inputs = FORMS[form]
    x, padding = torch.randn(6, 9, WIDTH), (torch.arange(9) >= 3).expand(6, -1)
    answers = []
    for length in (3, 9):
        torch.manual_seed(0)
        optimizer = partial(torch.optim.SGD, lr=0.1)
        model = mw.MWGraDModule(trunk, {"y": mw.Binary()}, WIDTH, num_particles=2, optimizer=optimizer)
        batch = inputs(x[:, :length], padding[:, :length])
        quiet_trainer().fit(model, whole_batches((batch, {"y": torch.arange(6) % 2})))
        answers.append(model.predict(batch)["y"].mean)
    assert_close(*answers, rtol=1e-4, atol=1e-5)


def test_a_model_of_format_4_goes_on_pooling_torchs_padding():
    model, x = mw.MWGraDModule(encoder, {"y": mw.Binary()}, WIDTH, num_particles=1), torch.randn(2, 9, WIDTH)
    state = encoder_state.without(model.state_dict())
    state[LAYOUT] = encoded_layout({key: stored_layout(state)[key] for key in ("classes", "groups")})
    model.load_state_dict(state)
    inputs = by_keyword(x, (torch.arange(9) >= 3).expand(2, -1))
    every_token = model.ensemble.trunks[0](**inputs).mean(1)
    assert_close(model.ensemble.outputs(inputs)["y"].flatten(), model.ensemble.heads[0](every_token).flatten())
