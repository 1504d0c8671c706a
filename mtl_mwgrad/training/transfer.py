"""Moving a batch with many tasks to the device. Lightning would take longer for its targets than the step does."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from mtl_mwgrad.scoring.figures import FEW_TASKS
from mtl_mwgrad.step.batches import has_targets
from mtl_mwgrad.training import lightning_internals


def moves_in_bulk(batch: Any, module: LightningModule) -> bool:
    """Whether the batch is a plain one with many targets, and the user has no hook to move it."""
    if type(batch) not in (tuple, list) or not has_targets(batch):
        return False
    targets = batch[1]
    if type(targets) is not dict or len(targets) <= FEW_TASKS:
        return False
    has_own_hook = lightning_internals.has_own_hook(module, "transfer_batch_to_device")
    return not has_own_hook and set(map(type, targets.values())) == {Tensor}


def transferred(batch: Any, device: torch.device) -> Any:
    """The batch on `device`. Targets of the same shape and dtype are stacked, so that they take a single copy."""
    targets = dict(batch[1])
    alike: dict[tuple[torch.Size, torch.dtype, torch.device], list[str]] = {}
    for name, labels in targets.items():
        if not (labels.is_cpu and device.type == "cpu"):
            alike.setdefault((labels.shape, labels.dtype, labels.device), []).append(name)
    for names in alike.values():
        stacked = move_data_to_device(torch.stack([targets[name] for name in names]), device)
        targets.update(zip(names, stacked.unbind(), strict=True))
    return type(batch)([move_data_to_device(batch[0], device), targets, *move_data_to_device(batch[2:], device)])
