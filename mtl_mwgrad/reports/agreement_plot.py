"""Which tasks' gradients agree, and which conflict."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mtl_mwgrad.flow.estimators import Independent
from mtl_mwgrad.models.ensemble import evaluating
from mtl_mwgrad.reports.canvas import literal, new_figure, save
from mtl_mwgrad.reports.entries import parts_of
from mtl_mwgrad.step.ensemble.answers import TrunkPass
from mtl_mwgrad.step.ensemble.heads import Heads
from mtl_mwgrad.step.ranks import Ranks
from mtl_mwgrad.training.module import MWGraDModule

#: With more tasks, the numbers in the cells would not be legible.
MOST_NUMBERED = 14
#: With more tasks, their names would not be legible either.
MOST_NAMED = 50


@torch.enable_grad()
def gradient_cosines(model: MWGraDModule, loaders: Any) -> Tensor:
    """The cosines (K, K) between the tasks' gradients at the trunks' features, over all examples of `loaders`.

    This is the Gram that `gram_space="features"` weighs the tasks by. A task without labels has NaN.
    """
    ensemble = model.ensemble
    heads = Heads(ensemble, Independent(), False, Ranks(), model.device)
    gram = torch.zeros(len(ensemble.objectives), len(ensemble.objectives), dtype=torch.float64)
    with evaluating(ensemble):
        for part in parts_of(loaders):
            with torch.no_grad():
                features = ensemble.features(part.inputs)
            step = heads(TrunkPass([part], [features]), 0.0)
            # The gradients are of the batch's mean losses. Undo that, or a short batch would count the most.
            labels = step.labels.double()
            gram += step.feature_gradients.grams().mean(0).double() * labels * labels[:, None]
    norms = gram.diagonal().sqrt()
    return gram / norms / norms[:, None]


def draw_agreement(cosines: Tensor, tasks: Sequence[str], path: Path) -> Path:
    count = len(tasks)
    between = cosines.clone().fill_diagonal_(torch.nan)
    limit = max(between.nan_to_num().abs().max().item(), 0.1)
    side = min(4 + 0.3 * count, 12)
    figure = new_figure(side + 1.2, side)
    axes = figure.subplots()
    axes.set_facecolor("0.75")
    image = axes.imshow(between.numpy(), cmap="RdBu", vmin=-limit, vmax=limit)
    figure.colorbar(image, shrink=0.8, label="cosine: conflict below 0, agreement above")
    axes.set_title("The tasks' gradients at the shared features")
    if count <= MOST_NAMED:
        names = [literal(name[:24]) for name in tasks]
        axes.set_xticks(range(count), names, rotation=45, ha="right")
        axes.set_yticks(range(count), names)
    if count <= MOST_NUMBERED:
        for row, column in between.isfinite().nonzero().tolist():
            cosine = between[row, column].item()
            colour = "white" if abs(cosine) > 0.6 * limit else "black"
            axes.text(column, row, f"{cosine:.2f}", ha="center", va="center", color=colour, size=min(11, 100 / count))
    return save(figure, path)
