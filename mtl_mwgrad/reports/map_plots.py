"""A dense task's maps: the truth, the prediction and both uncertainties."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.entries import Maps
from mtl_mwgrad.tasks.task import Task

MOST_MAPS = 6


class _Row(NamedTuple):
    title: str
    images: np.ndarray  # (examples, H, W)
    style: dict[str, Any]  # arguments of `imshow`
    has_colour_bar: bool = False


def draw_maps(maps: Maps, name: str, task: Task, path: Path) -> Path:
    """An example in each column. Of several channels or slices, the first is shown."""
    rows = _rows(maps, name, task)
    examples = len(rows[-1].images)
    figure = new_figure(1.1 * examples + 1.5, 1.1 * len(rows))
    for panels, row in zip(figure.subplots(len(rows), examples, squeeze=False), rows, strict=True):
        for axes, image in zip(panels, row.images, strict=True):
            drawn = axes.imshow(image, interpolation="nearest", **row.style)
            axes.set(xticks=[], yticks=[])
        panels[0].set_ylabel(literal(row.title), size=9)
        if row.has_colour_bar:
            figure.colorbar(drawn, ax=panels, aspect=8, pad=0.02).ax.tick_params(labelsize=8)
    return save(figure, path)


def _rows(maps: Maps, name: str, task: Task) -> list[_Row]:
    rows = []
    if isinstance(maps.inputs, Tensor) and maps.inputs.ndim == 4:
        rows.append(_Row("input", _shown(maps.inputs.float().mean(1)), {"cmap": "gray"}))

    predicted = _shown(maps.prediction.value)
    uncertainties = {"data": maps.prediction.data_uncertainty, "model": maps.prediction.model_uncertainty}
    if task.classes is None:
        style = {"cmap": "gray", "vmin": predicted.min(), "vmax": predicted.max()}
        uncertainties = {kind: variance.sqrt() for kind, variance in uncertainties.items()}
    else:
        classes = len(task.classes)
        style = {"cmap": "tab20" if classes <= 20 else "nipy_spectral", "vmin": 0, "vmax": max(classes, 20) - 1}
    rows.append(_Row(f"{name}\ntruth", _shown(maps.targets), style))
    rows.append(_Row("prediction", predicted, style))

    for kind, uncertainty in uncertainties.items():
        images = _shown(uncertainty)
        style = {"cmap": "magma", "vmin": 0, "vmax": images.max()}
        rows.append(_Row(f"{kind}\nuncertainty", images, style, has_colour_bar=True))
    return rows


def _shown(images: Tensor) -> np.ndarray:
    """From `images` (B, ..., H, W) to the first channel or slice of the first few, (examples, H, W)."""
    return images[:MOST_MAPS, None].flatten(1, -3)[:, 0].double().numpy()
