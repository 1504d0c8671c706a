"""Segment two overlaid garments and reconstruct one: `python examples/dense.py`. It needs the `plots` extra."""

import argparse
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import Trainer, seed_everything
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

import mtl_mwgrad as mw
from mtl_mwgrad.reports.entries import Maps
from mtl_mwgrad.reports.map_plots import draw_maps
from mtl_mwgrad.reports.metrics_table import metrics_table

UNSURE = 255  # the label of a pixel that is too faint to tell


def block(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())


class Pyramid(nn.Module):
    """The backbone. It hands the trunks a tuple of maps: 18×18 and 9×9."""

    def __init__(self) -> None:
        super().__init__()
        self.fine, self.coarse = block(1, 24, 2), nn.Sequential(block(24, 48, 2), block(48, 48))
        self.whole = nn.Sequential(
            block(48, 64, 2), nn.Flatten(), nn.Linear(64 * 25, 48 * 9), nn.Unflatten(1, (48, 3, 3))
        )

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor]:
        fine = self.fine(images)
        coarse = self.coarse(fine)
        return fine, coarse + F.interpolate(self.whole(coarse), scale_factor=3)


class Decoder(nn.Module):
    """A trunk. Its maps are 18×18, and the heads' outputs are resized to their targets."""

    feature_dim = 24

    def __init__(self) -> None:
        super().__init__()
        self.mix, self.merge = block(48, 24), block(24, 24)

    def forward(self, maps: tuple[Tensor, Tensor]) -> Tensor:
        return self.merge(maps[0] + F.interpolate(self.mix(maps[1]), scale_factor=2))


def sharpening_head(channels: int, feature_dim: int) -> nn.Module:
    """Four outputs at each place, which fill the 36×36 canvas."""
    return nn.Sequential(nn.Conv2d(feature_dim, 4 * channels, 1), nn.PixelShuffle(2))


def overlays(split: str, size: int) -> DataLoader:
    """A pixel's class is that of the brighter garment, or 0 for the background."""
    source = mw.MultiFashionSample(**{f"{split}_size": size}).dataset(split)
    (first, second), labels = source.layers(torch.arange(size), 0)
    images = torch.maximum(first, second)
    classes = torch.where(first >= second, *(own.byte()[:, None, None] + 1 for own in labels))
    classes = classes.masked_fill(images < 20, UNSURE).masked_fill(images == 0, 0)
    rows = [
        (x[None] / 255, {"garments": y, "top_left": alone / 255})
        for x, y, alone in zip(images, classes, first, strict=True)
    ]
    return DataLoader(rows, batch_size=32, shuffle=split == "train")


def main(size: int, epochs: int, picture: Path) -> dict:
    seed_everything(0)
    tasks = {
        "garments": mw.Segmentation(11, ignore_index=UNSURE),
        "top_left": mw.DenseRegression(head=partial(sharpening_head, 1)),
    }
    model = mw.MWGraDModule(
        Decoder,
        tasks,
        backbone=Pyramid,
        num_particles=3,
        temperature=1e-4,
        gram_space="features",
        normalize_gradients=True,
        optimizer=partial(mw.Muon, lr=0.02, weight_decay=0.05),
        lr_scheduler=mw.WarmupLinearDecay,
    )
    trainer, test = Trainer(max_epochs=epochs, default_root_dir=picture.parent), overlays("test", size // 10)
    trainer.fit(model, overlays("train", size), overlays("val", size // 20))
    trainer.test(model, test, verbose=False)
    print(metrics_table(model.report))

    images, targets = next(iter(test))
    truth = targets | {"garments": targets["garments"].float().masked_fill(targets["garments"] == UNSURE, torch.nan)}
    print(f"Wrote {draw_maps(Maps(images, truth, model.predict(images)), tasks, picture)}")
    return model.report["tasks"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20_000, help="training overlays")
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--picture", type=Path, default=Path("runs/dense/maps.png"))
    main(**vars(parser.parse_args()))
