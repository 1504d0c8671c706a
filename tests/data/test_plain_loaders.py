"""The shipped data sets in torch's own DataLoader, Subset and ConcatDataset."""

import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.data import loaders
from tests.data.test_published import ARRAYS
from tests.helpers import PLANTS, plain_batches


def published():
    Path("overlays.pickle").write_bytes(pickle.dumps(ARRAYS))
    return mw.PublishedOverlays("overlays.pickle")


DATA = {
    "overlays": lambda: mw.MultiFashionSample(train_size=32).dataset("train"),
    "published": lambda: published().dataset("train"),
    "table": lambda: mw.TableDataModule(PLANTS, {"height": "regression", "flowers": "binary"}).dataset("train"),
    "weighted": lambda: loaders.TensorRows(torch.randn(9, 3), {"a": torch.arange(9)}, torch.rand(9)),
}


@pytest.mark.parametrize("name", DATA)
def test_torchs_loaders_give_the_batch_that_ours_does(name):
    dataset = DATA[name]()
    for batch in plain_batches(dataset):
        assert_close(batch, dataset.batch(torch.arange(6), 0), rtol=0, atol=0, equal_nan=True)


def test_examples_are_indexed_as_in_a_list():
    dataset = DATA["weighted"]()
    assert_close(dataset[-1], dataset[8])
    assert_close(dataset.__getitems__([4, 2, 7])[1:], [dataset[2], dataset[7]])
    assert len(list(dataset)) == 9


def test_our_loaders_never_take_a_batch_apart(monkeypatch):
    monkeypatch.delattr(loaders, "map_tensors")
    data = mw.MultiFashionSample(test_size=8)
    assert_close(next(iter(data.test_dataloader())), data.dataset("test").batch(torch.arange(8), 0), rtol=0, atol=0)
