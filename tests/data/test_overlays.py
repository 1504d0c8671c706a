import pytest
import torch
from lightning.pytorch import seed_everything

import mtl_mwgrad as mw
from mtl_mwgrad.data.loaders import EpochSampler


def dataset(split, seed=0, **arguments):
    seed_everything(seed, verbose=False)
    return mw.MultiFashionSample(**arguments).dataset(split)


def images(overlays, epoch=0):
    return overlays.batch(torch.arange(50), epoch)[0]


def test_the_splits_share_no_source_image():
    def used(split):
        overlays = dataset(split)
        picks = overlays.plan(0).picks
        pixels = [source.pixels[own.unique()] for source, own in zip(overlays.sources, picks, strict=True)]
        return {image.numpy().tobytes() for image in torch.cat(pixels)}

    train, val, test = used("train"), used("val"), used("test")
    assert (len(train), len(val), len(test)) == (3850, 350, 1000)
    assert len(train | val | test) == 5200


def test_an_overlay_is_the_maximum_of_two_placed_images():
    overlays = dataset("train")
    picks, offsets = overlays.plan(0)
    for row in range(20):
        canvas, (image, labels) = torch.zeros(2, 36, 36), overlays[row]
        for task, name in enumerate(labels):
            down, right = offsets[task, row]
            canvas[task, down : down + 28, right : right + 28] = overlays.sources[task].pixels[picks[task, row]]
            assert labels[name] == overlays.sources[task].labels[picks[task, row]]
        assert torch.equal(image[0], canvas.amax(0) / 255)


def test_the_recipe():
    overlays = dataset("train")
    picks, offsets = overlays.plan(0)
    assert (len(overlays), len(dataset("test"))) == (120_000, 20_000)
    assert [own.unique().tolist() for own in offsets] == [[0, 1, 2, 3, 4], [4, 5, 6, 7, 8]]
    assert (overlays.sources[0].labels[picks[0]] != overlays.sources[1].labels[picks[1]]).all()
    assert mw.MultiFashionMNIST().tasks["top_left"].classes[7] == "7"


@pytest.mark.parametrize("split", ["train", "val", "test"])
def test_only_training_overlays_depend_on_the_seed(split):
    assert torch.equal(images(dataset(split, 0)), images(dataset(split, 1))) == (split != "train")


@pytest.mark.parametrize("fresh", [True, False])
def test_each_epoch_has_fresh_overlays_unless_they_are_fixed(fresh):
    overlays = dataset("train", train_size=50, fresh_overlays=fresh)
    sampler = EpochSampler(overlays, 50, ranks=1, rank=0, seed=0)
    epochs = []
    for epoch in range(2):
        sampler.set_epoch(epoch)
        epochs.append({image.numpy().tobytes() for image in overlays.__getitems__(list(sampler)).batch[0]})
    assert len(epochs[0] & epochs[1]) == (0 if fresh else 50)
