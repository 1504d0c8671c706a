"""The warning about tasks that do no better than a constant answer."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import mtl_mwgrad as mw
from tests.helpers import mwgrad, scored


class Passing(nn.Linear):
    """A head whose outputs are the inputs."""

    def __init__(self, size):
        super().__init__(size, size)

    def forward(self, features):
        return features


def is_named(task, outputs, labels, caplog):
    model = mw.MWGraDModule(nn.Identity, {"a": task}, num_particles=1, feature_dim=outputs.shape[1])
    scored(model, outputs, {"a": labels})
    return "No better than always giving one answer: a (its" in caplog.text


@pytest.mark.parametrize(("share", "expected"), [(0.0, True), (-0.5, True), (0.2, False)])
def test_numbers(share, expected, caplog):
    labels = torch.randn(500)
    assert is_named(mw.Regression(0.0, 1.0, head=Passing), share * labels[:, None], labels, caplog) == expected


@pytest.mark.parametrize(("knows", "expected"), [(False, True), (True, False)])
def test_a_rare_class_that_is_never_named_is_judged_by_its_probabilities(knows, expected, caplog):
    logits = torch.randn(2000, 1).clamp(max=2.5) - 3
    labels = torch.bernoulli(logits.sigmoid()).long().flatten()
    outputs = logits if knows else labels.float().mean().logit().expand(2000, 1)
    assert is_named(mw.Binary(head=Passing), outputs, labels, caplog) == expected


@pytest.mark.parametrize(("right", "expected"), [(0.0, True), (0.5, False)])
def test_an_overconfident_model_is_judged_by_its_answers(right, expected, caplog):
    labels = torch.randint(3, (600,))
    answers = torch.where(torch.rand(600) < right, labels, torch.randint(3, (600,)))
    assert is_named(mw.Classification(3, head=Passing), 50.0 * torch.eye(3)[answers], labels, caplog) == expected


@pytest.mark.parametrize("test_fraction", [0.2, 0])
def test_a_run_says_so_once(test_fraction, capsys):
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    pd.DataFrame({"x": x, "easy": x, "noise": noise}).to_csv("t.csv", index=False)
    data = ["--data", "TableDataModule", "--data.path", "t.csv", "--data.test_fraction", test_fraction]
    flags = ["--recipe", "smooth", "--model.num_particles", 2, "--trainer.max_epochs", 4]
    mwgrad("train", *data, "--data.targets", "{easy: regression, noise: regression}", *flags)
    assert capsys.readouterr().out.count("one answer: noise (its mean). ") == 1
