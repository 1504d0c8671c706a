"""Write the photos, masks and maps that dense.yaml trains on: overlays of two garments from the bundled sample."""

from pathlib import Path

import torch
from PIL import Image

import mtl_mwgrad as mw

UNLABELLED = 255


def write_overlays(folder: Path, count: int) -> None:
    (first, second), kinds = mw.MultiFashionSample(train_size=count).dataset("train").layers(torch.arange(count), 0)
    photos = torch.maximum(first, second)
    # A pixel's class is that of the brighter garment, or 0 for the background. Faint pixels cannot be told.
    masks = torch.where(first >= second, *(kind.byte()[:, None, None] + 1 for kind in kinds))
    masks = masks.masked_fill(photos < 20, UNLABELLED).masked_fill(photos == 0, 0)

    folder.mkdir(parents=True, exist_ok=True)
    lines = ["photo,garments,top_left,top_left_kind"]
    for row in range(count):
        files = {f"{row}.png": photos[row], f"{row}_mask.png": masks[row], f"{row}_top_left.png": first[row]}
        for name, pixels in files.items():
            Image.fromarray(pixels.numpy()).save(folder / name)
        lines.append(",".join([*files, str(int(kinds[0][row]))]))
    (folder / "labels.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    write_overlays(Path("runs/overlays"), 2000)
