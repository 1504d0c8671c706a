"""Draws the README's picture: Burgers' equation as `equations.py` solves it with the defaults and seed 0."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from equation_problems import EQUATIONS
from equations import PARTICLES, trained
from matplotlib.colors import LogNorm
from timing import quiet

SIDE = 201


def main() -> None:
    quiet()
    model = trained("burgers", "defaults", seed=0, particles=PARTICLES)
    grid = EQUATIONS["burgers"].grid(SIDE)
    with torch.no_grad():
        outputs = model(grid)
    small = {"cmap": "magma", "norm": LogNorm(1e-5, 1e-1, clip=True)}
    panels = {
        "the particles' mean solution": (outputs.mean(0), {"cmap": "RdBu_r"}),
        "its true error": ((outputs.mean(0) - EQUATIONS["burgers"].solution(grid)).abs(), small),
        "the particles' spread": (outputs.std(0), small),
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), sharey=True, layout="constrained")
    for axis, (title, (values, style)) in zip(axes, panels.items(), strict=True):
        image = axis.imshow(values.view(SIDE, SIDE), origin="lower", extent=(0, 1, -1, 1), aspect="auto", **style)
        axis.set(title=title, xlabel="t")
        figure.colorbar(image, ax=axis)
    axes[0].set_ylabel("x")
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "burgers.png", dpi=100)


if __name__ == "__main__":
    main()
