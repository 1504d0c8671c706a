"""Finding out what a task's loss does with a partly labelled row."""

from copy import deepcopy
from enum import Enum, auto

import torch
from torch import Tensor

from mtl_mwgrad.tasks.task import MISSING, Task, over


class Gaps(Enum):
    MASKED = auto()  # the loss has a value per entry, and those of the gaps are left out
    PASSED_ON = auto()  # it has a value per row, and passes over the gaps by itself
    DROPPED = auto()  # it has a value per row and cannot take gaps, so such rows are left out


def try_gaps(task: Task, outputs: Tensor, targets: Tensor) -> Gaps:
    """Try the loss on one example's outputs (1, ...) and targets (1, ...), with gaps of our own making.

    That gives the same answer on every rank. It runs on the host, where a bad index is an exception and no crash.
    """
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        task = deepcopy(task).cpu()
        outputs, targets = (torch.cat([tensor.detach().cpu()] * 2) for tensor in (outputs, targets))
        targets = filled(targets, task.labelled_entries(targets))
        if task.loss(outputs, targets).shape[1:].numel() > 1:
            return Gaps.MASKED
        takes_gaps = _takes_gaps(task, outputs, targets) if task.takes_gaps is None else task.takes_gaps
    return Gaps.PASSED_ON if takes_gaps else Gaps.DROPPED


def filled(targets: Tensor, labelled: Tensor) -> Tensor:
    """The targets with zeros in their gaps. Unlike indexing this keeps the shapes, so a GPU need not wait."""
    mask = labelled[:, None] if targets.ndim == 4 and labelled.shape[1:] == targets.shape[2:] else labelled
    return targets.masked_fill(~(mask if mask.ndim == targets.ndim else over(mask, targets)), 0)


def _takes_gaps(task: Task, outputs: Tensor, targets: Tensor) -> bool:
    if not targets.is_floating_point() and not targets.dtype.is_signed:
        return False
    gap = torch.nan if targets.is_floating_point() else MISSING

    def gradient(gappy: Tensor) -> Tensor | None:
        at = outputs.clone().requires_grad_()
        try:
            loss = task.loss(at, gappy).sum()
            found = torch.autograd.grad(loss, at)[0]
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return None
        return found if loss.isfinite() and found.isfinite().all() else None

    def halved(axis: int) -> Tensor:
        """One row lacks the first half along `axis`, and the other row the second."""
        gappy, half = targets.clone(), targets.shape[axis] // 2
        gappy[:1].movedim(axis, 0)[:half] = gappy[1:].movedim(axis, 0)[half:] = gap
        return gappy

    without_labels = gradient(torch.full_like(targets, gap))
    if without_labels is not None and without_labels.any():  # it takes the mark for a label
        return False
    return any(gradient(halved(axis)) is not None for axis in (1, -1) if targets.shape[axis] > 1)
