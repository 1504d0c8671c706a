"""The heads' part of a step: each task's loss, and single-objective SVGD on its m heads."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mtl_mwgrad.flow.estimators import Estimator
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.tasks.task import particle_losses
from mtl_mwgrad.training.gradients import Particles, gradients
from mtl_mwgrad.training.ranks import Ranks


class HeadStep(NamedTuple):
    losses: Tensor  # (K,), averaged over the particles and over the labels on all ranks
    counts: Tensor  # (K,), labels on all ranks
    cotangents: Tensor  # (K, m, B·F): each task's gradient at the features
    outputs: list[Tensor]  # per task (m, B, ...)
    directions: list[tuple[Particles, Tensor]]  # per task (m, d)


def step_heads(
    ensemble: Ensemble,
    features: Tensor,
    targets: Mapping[str, Tensor],
    estimator: Estimator,
    temperature: float,
    on_outputs: bool,
    ranks: Ranks,
) -> HeadStep:
    """Run the heads on `features` (m, B, F).

    The graph is cut at the features, so the heads' entropy terms stay out of the trunks, and the trunks are
    free to take one backward pass for all tasks. Gradients are scaled so that their mean over the ranks is
    that of the combined batch.
    """
    tasks = ensemble.tasks
    labelled = [task.labelled(targets[name]) for name, task in tasks.items()]
    counts = ranks.sum(torch.stack(labelled).sum(1))
    losses, cotangents, all_outputs, directions = [], [], [], []
    for index, (name, task) in enumerate(tasks.items()):
        heads = Particles(ensemble.heads[index])
        cut = features.detach().requires_grad_()
        outputs = ensemble.head_outputs(index, cut)
        total = particle_losses(task, outputs, targets[name], labelled[index]).sum()
        loss = total * ranks.size / counts[index].clamp(min=1)
        cotangent, *scores = gradients(loss, [cut, *heads.parameters])
        losses.append(loss.detach() / heads.count)
        cotangents.append(cotangent.flatten(1))
        all_outputs.append(outputs.detach())
        if not heads.dim:
            continue
        if on_outputs:
            points = outputs.detach().reshape(*outputs.shape[:2], -1) * labelled[index][:, None]
            mixing, entropy = estimator(points.flatten(1), ranks.sum)
            entropy = None if entropy is None else heads.pull_back(outputs, entropy * ranks.size)
        else:
            mixing, entropy = estimator(heads.positions())
        direction = heads.flatten(scores) if mixing is None else mixing @ heads.flatten(scores)
        directions.append((heads, direction if entropy is None else direction + temperature * entropy))
    return HeadStep(ranks.mean(torch.stack(losses)), counts, torch.stack(cotangents), all_outputs, directions)
