"""Spares each step under ddp the broadcast of the model's buffers."""

import torch.distributed as dist
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parallel import DistributedDataParallel

from mtl_mwgrad.pickled_names import is_ours
from mtl_mwgrad.training.callbacks.model_callback import ModelCallback


class BatchStatistics(ModelCallback):
    """Training never reads BatchNorm's statistics, so the ranks need the first one's only when something else does.

    This package's own buffers are the same on all ranks anyway. A model with any other buffer keeps DDP's broadcast.
    """

    _is_in_charge = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        wrapper = trainer.strategy.model
        if isinstance(wrapper, DistributedDataParallel) and wrapper.broadcast_buffers:
            owners = [module for module in self.model.modules() if list(module.buffers(recurse=False))]
            self._is_in_charge = all(isinstance(owner, _BatchNorm) or is_ours(type(owner)) for owner in owners)
            wrapper.broadcast_buffers = not self._is_in_charge

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._take_first_ranks()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._take_first_ranks()

    def _take_first_ranks(self) -> None:
        if self._is_in_charge:
            for statistic in self._statistics():
                dist.broadcast(statistic, 0)

    def _statistics(self) -> list[Tensor]:
        layers = [module for module in self.model.modules() if isinstance(module, _BatchNorm)]
        return [buffer for layer in layers for buffer in layer.buffers()]
