"""DataModules as users of Lightning write them."""

import os
import time
from pathlib import Path

import torch.distributed as dist
from lightning.pytorch import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, random_split

import mtl_mwgrad as mw
from tests.helpers import loader, tiny_data

SIZES = {"train": 32, "val": 19, "test": 23}


class Trunk(nn.Linear):
    feature_dim = 4

    def __init__(self):
        super().__init__(3, 4)


def rows(split):
    return loader(*tiny_data(SIZES[split])).dataset


class Plain(LightningDataModule):
    def __init__(self):
        super().__init__()
        self.tasks = {"a": mw.Classification(3), "b": mw.Binary()}

    def setup(self, stage):
        self.kept, _ = random_split(rows("train"), [24, 8])

    def loader(self, split):
        return DataLoader(self.kept if split == "train" else rows(split), 4)

    def train_dataloader(self):
        return self.loader("train")

    def val_dataloader(self):
        return self.loader("val")

    def test_dataloader(self):
        return self.loader("test")


class LateTasks(Plain):
    """Its `setup` needs what `prepare_data` wrote, the Trainer and the other ranks, and runs once for a fit."""

    def __init__(self):
        LightningDataModule.__init__(self)

    def prepare_data(self):
        if not Path("classes").exists():
            time.sleep(0.3)
            Path("classes").write_text("3")

    def setup(self, stage):
        if stage == "fit":
            assert not hasattr(self, "tasks")
            super().setup(stage)
        classes = self.trainer.strategy.broadcast(int(Path("classes").read_text()))
        self.tasks = {"a": mw.Classification(classes), "b": mw.Binary()}


class OwnSampler(Plain):
    def __init__(self, ranks: str):
        super().__init__()
        self.ranks = ranks

    def loader(self, split):
        arguments = {
            "torch": lambda: (),
            "trainer": lambda: (self.trainer.world_size, self.trainer.global_rank),
            "fixed": lambda: (2, int(os.environ.get("LOCAL_RANK", 0))),
        }[self.ranks]()
        data = rows(split)
        return DataLoader(data, 4, sampler=DistributedSampler(data, *arguments, drop_last=split == "test"))


class Stream(IterableDataset):
    def __init__(self, rows, is_sharded=False):
        self.rows = rows
        self.shards_by_rank = is_sharded

    def __iter__(self):
        return iter(self.rows[dist.get_rank() :: dist.get_world_size()] if self.shards_by_rank else self.rows)


class Streams(Plain):
    def __init__(self, is_sharded: bool):
        super().__init__()
        self.is_sharded = is_sharded

    def loader(self, split):
        return DataLoader(Stream(rows(split), self.is_sharded), 4)
