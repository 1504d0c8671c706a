"""Moving a batch with many tasks to the device. Lightning would take longer for its targets than the step does."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.core.hooks import DataHooks
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from mtl_mwgrad.scoring.figures import FEW_TASKS
from mtl_mwgrad.step.batches import has_targets
from mtl_mwgrad.training import lightning_internals


def moves_in_bulk(batch: Any, module: LightningModule) -> bool:
    """Whether the batch is a plain one with many targets, and the user has no hook to move it."""
    if not (
        type(batch) in (tuple, list) and has_targets(batch) and type(batch[1]) is dict and len(batch[1]) > FEW_TASKS
    ):
        return False
    owners = [module, lightning_internals.datamodule(lightning_internals.attached_trainer(module)) or module]
    is_plain = all(type(owner).transfer_batch_to_device is DataHooks.transfer_batch_to_device for owner in owners)
    return is_plain and set(map(type, batch[1].values())) == {Tensor}


def transferred(batch: Any, device: torch.device) -> Any:
    """Targets of one shape and dtype take one copy."""
    targets = dict(batch[1])
    alike: dict[Any, list[str]] = {}
    for name, labels in targets.items():
        if not (labels.is_cpu and device.type == "cpu"):
            alike.setdefault((labels.shape, labels.dtype, labels.device), []).append(name)
    for names in alike.values():
        stacked = move_data_to_device(torch.stack([targets[name] for name in names]), device)
        targets.update(zip(names, stacked.unbind(), strict=True))
    return type(batch)([move_data_to_device(batch[0], device), targets, *move_data_to_device(batch[2:], device)])
