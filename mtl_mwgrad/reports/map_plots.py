"""A dense task's maps: the truth, the prediction and both uncertainties."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.entries import MOST_MAPS, Maps
from mtl_mwgrad.tasks.task import Task


def draw_maps(maps: Maps, tasks: Mapping[str, Task], path: Path) -> Path:
    """An example in each column. Of several channels or slices, the first is shown."""
    rows: list[tuple[str, Tensor, dict[str, Any]]] = []
    if isinstance(maps.inputs, Tensor) and maps.inputs.ndim == 4:
        rows.append(("input", maps.inputs.float().mean(1), {"cmap": "gray"}))
    for name, task in tasks.items():
        truth, (_, value, _, noise, disagreement) = maps.targets[name], maps.predictions[name]
        if task.classes is None:
            shown = _shown(value)
            style = {"cmap": "gray", "vmin": shown.min(), "vmax": shown.max()}
            noise, disagreement = noise.sqrt(), disagreement.sqrt()
        else:
            count = len(task.classes)
            style = {"cmap": "tab20" if count <= 20 else "nipy_spectral", "vmin": 0, "vmax": max(count, 20) - 1}
        rows += [(f"{name}\ntruth", truth, style), ("prediction", value, style)]
        for kind, uncertainty in {"data": noise, "model": disagreement}.items():
            rows.append(
                (f"{kind}\nuncertainty", uncertainty, {"cmap": "magma", "vmin": 0, "vmax": _shown(uncertainty).max()})
            )
    count = len(_shown(rows[-1][1]))
    figure = new_figure(1.1 * count + 1.5, 1.1 * len(rows))
    for panels, (title, images, style) in zip(figure.subplots(len(rows), count, squeeze=False), rows, strict=True):
        for axes, image in zip(panels, _shown(images), strict=True):
            drawn = axes.imshow(image, interpolation="nearest", **style)
            axes.set(xticks=[], yticks=[])
        panels[0].set_ylabel(literal(title), size=9)
        if style["cmap"] == "magma":
            figure.colorbar(drawn, ax=panels, aspect=8, pad=0.02).ax.tick_params(labelsize=8)
    return save(figure, path)


def _shown(images: Tensor) -> Any:
    return images[:MOST_MAPS, None].flatten(1, -3)[:, 0].double().numpy()
