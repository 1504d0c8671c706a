"""A pass whose answers are kept gives its freed memory back as it goes."""

import numpy as np
import pytest
import torch

from mtl_mwgrad import memory
from mtl_mwgrad.tables.embedding_cache import embeddings
from tests.helpers import loader, quiet_trainer, tiny_data, tiny_model

X, TARGETS = tiny_data()
BATCHES = [next(iter(loader(X, TARGETS)))] * 2 * memory.BATCHES_PER_RELEASE


def embed(_):
    keys = [bytes([index]) for index in range(len(BATCHES))]
    embeddings("cells", keys, lambda _: lambda places: np.ones((len(places), 2)), 1, "cells")


def step(model):
    with torch.enable_grad():
        return [model(inputs) for inputs, _ in BATCHES]


PASSES = {
    "predict": (lambda model: [model.predict(inputs) for inputs, _ in BATCHES], 2),
    "test": (lambda model: quiet_trainer().test(model, iter(BATCHES), verbose=False), 2),
    "embed": (embed, 2),
    "with gradients": (step, 0),
}


@pytest.mark.parametrize(("run", "expected"), PASSES.values(), ids=PASSES)
def test_it_is_released_every_few_batches(run, expected, monkeypatch, tmp_path):
    monkeypatch.setenv("MWGRAD_CACHE", str(tmp_path))
    model, releases = tiny_model(), []
    monkeypatch.setattr(memory, "release_freed_memory", lambda: releases.append(None))
    run(model)
    assert len(releases) == expected
