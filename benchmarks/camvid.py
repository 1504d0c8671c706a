"""CamVid with the defaults, beside logistic regression at each pixel of the frozen encoder's stages.

    python benchmarks/camvid.py train FOLDER
    python benchmarks/camvid.py baseline FOLDER
    python benchmarks/camvid.py picture FOLDER --ckpt_path runs/camvid/version_0/checkpoints/best.ckpt

FOLDER holds labels.csv, with the columns image, mask and split, and the files that it names. In the masks, 0 to 10 are
the classes and 11 is unlabelled. The figures in docs/maps.md are from photos and masks of 240 × 180 pixels.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import yaml
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional as F

import mtl_mwgrad as mw
from mtl_mwgrad.cli.main import main
from mtl_mwgrad.tables.columns.photos import Photo

CLASSES = ["sky", "building", "pole", "road", "pavement", "tree", "sign", "fence", "car", "pedestrian", "bicyclist"]
UNLABELLED = 11
PIXELS_PER_PHOTO = 300


def train(folder: Path) -> None:
    table = {"path": str(folder / "labels.csv"), "targets": {"mask": "segmentation"}}
    table |= {"split_column": "split", "ignore_index": UNLABELLED}
    with tempfile.TemporaryDirectory() as scratch:
        config = Path(scratch, "camvid.yaml")
        config.write_text(yaml.safe_dump({"data": {"class_path": "mtl_mwgrad.TableDataModule", "init_args": table}}))
        main(["train", "--config", str(config)])


def read(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """Photos (N, 3, H, W) and masks (N, H, W)."""
    rows = pd.read_csv(folder / "labels.csv").query("split == @split")
    photos, masks = (np.stack([Image.open(folder / path) for path in rows[column]]) for column in ("image", "mask"))
    return torch.from_numpy(photos).permute(0, 3, 1, 2), torch.from_numpy(masks).long()


def mean_iou(predicted: Tensor, masks: Tensor) -> float:
    count = len(CLASSES)
    confusion = (masks * count + predicted)[masks != UNLABELLED].bincount(minlength=count**2).view(count, count)
    return (confusion.diag() / (confusion.sum(0) + confusion.sum(1) - confusion.diag())).mean().item()


@torch.no_grad()
def sampled_pixels(backbone: nn.Module, photos: Tensor, masks: Tensor) -> tuple[Tensor, Tensor]:
    """The features (n, F) of all stages at random labelled pixels, and their classes (n,)."""
    features, classes, (height, width) = [], [], masks.shape[1:]
    for batch, labels in zip(photos.split(8), masks.split(8), strict=True):
        rows, columns = (torch.randint(side, (len(batch), PIXELS_PER_PHOTO)) for side in (height, width))
        grid = torch.stack([(2 * columns + 1) / width - 1, (2 * rows + 1) / height - 1], 2)[:, None]
        stages = [F.grid_sample(stage, grid, padding_mode="border", align_corners=False) for stage in backbone(batch)]
        features.append(torch.cat(stages, 1).movedim(1, -1).flatten(0, 2))
        classes.append(labels.flatten(1).gather(1, rows * width + columns).flatten())
    is_labelled = torch.cat(classes) != UNLABELLED
    return torch.cat(features)[is_labelled], torch.cat(classes)[is_labelled]


def logistic_regression(features: Tensor, classes: Tensor, power: float) -> nn.Linear:
    """A class weighs in by its share to the power of `-power`."""
    layer, weights, steps = nn.Linear(features.shape[1], len(CLASSES)), classes.bincount() ** -power, 1500
    mean, std = features.mean(0), features.std(0) + 1e-6
    optimizer = torch.optim.AdamW(layer.parameters(), 0.01)
    schedule = mw.WarmupLinearDecay(optimizer, total_steps=steps)
    for rows in torch.randint(len(classes), (steps, 512)):
        optimizer.zero_grad()
        F.cross_entropy(layer((features[rows] - mean) / std), classes[rows], weights).backward()
        optimizer.step()
        schedule.step()
    layer.weight.data /= std
    layer.bias.data -= layer.weight.data @ mean
    return layer


@torch.no_grad()
def segmented(backbone: nn.Module, layer: nn.Linear, photos: Tensor) -> Tensor:
    """The layer is linear, so each stage's share of it can be applied before the stage is enlarged."""
    kernels, predicted = layer.weight[..., None, None].split(backbone.stage_channels, 1), []
    for batch in photos.split(8):
        shares = map(F.conv2d, backbone(batch), kernels)
        logits = sum(F.interpolate(share, batch.shape[2:], mode="bilinear") for share in shares)
        predicted.append((logits + layer.bias[:, None, None]).max(1).indices)
    return torch.cat(predicted)


def baseline(folder: Path) -> None:
    torch.manual_seed(0)
    backbone = mw.ImageBackbone(Photo.default_encoder, max_stride=16).eval()
    training, (features, classes) = (sampled_pixels(backbone, *read(folder, split)) for split in ("train", "val"))
    layers = {power: logistic_regression(*training, power) for power in (0.0, 0.25, 0.5)}
    scores = {power: mean_iou(layer(features).argmax(1), classes) for power, layer in layers.items()}
    print(f"Validation mIoU on sampled pixels, by the power of the class weights: {scores}")
    photos, masks = read(folder, "test")
    predicted = segmented(backbone, layers[max(scores, key=scores.get)], photos)
    accuracy = (predicted == masks)[masks != UNLABELLED].float().mean()
    print(f"Test mIoU {mean_iou(predicted, masks):.3f}, pixel accuracy {accuracy:.1%}")


def picture(folder: Path, checkpoint: Path, output: Path) -> None:
    """Three evenly spaced test photos."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    photos, masks = (tensor[len(tensor) // 6 :: len(tensor) // 3] for tensor in read(folder, "test"))
    prediction = mw.load(checkpoint).predict(photos)["mask"]
    colours = np.array([*np.array(colormaps["tab20"].colors)[[1, 10, 16, 14, 15, 4, 13, 3, 0, 6, 8]], (1, 1, 1)])
    columns = {
        "photo": photos.permute(0, 2, 3, 1),
        "mask": colours[masks],
        "prediction": colours[prediction.value],
        "data uncertainty": prediction.data_uncertainty,
        "model uncertainty": prediction.model_uncertainty,
    }
    figure = Figure((11.4, 5.8), layout="constrained")
    for panels, (title, images) in zip(figure.subplots(len(photos), len(columns)).T, columns.items(), strict=True):
        scale = {"cmap": "magma", "vmin": 0, "vmax": images.quantile(0.999)} if images.ndim == 3 else {}
        for axes, image in zip(panels, images, strict=True):
            drawn = axes.imshow(image, **scale)
            axes.set(xticks=[], yticks=[])
        panels[0].set_title(title)
        if scale:
            figure.colorbar(drawn, ax=panels, location="bottom", label="nats", pad=0.01, extend="max")
    patches = [Patch(color=colour, label=name) for colour, name in zip(colours, CLASSES, strict=False)]
    figure.legend(handles=patches, loc="lower left", ncols=6, frameon=False, columnspacing=0.8, handlelength=1)
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("command", choices=["train", "baseline", "picture"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ckpt_path", type=Path)
    parser.add_argument("--output", type=Path, default=Path("docs/images/camvid.jpg"))
    options = parser.parse_args()
    if options.command == "picture":
        picture(options.folder, options.ckpt_path, options.output)
    else:
        (train if options.command == "train" else baseline)(options.folder)
    print(f"{time.process_time() / 60:.1f} CPU minutes")
