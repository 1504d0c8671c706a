"""Two ranks read from a loader that no DistributedSampler shares out."""

import itertools
import re
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from tests.helpers import loader, quiet_trainer, tiny_data, tiny_model
from tests.processes import on_ranks

ROWS = loader(*tiny_data(40)).dataset
ALL = {"training"}


class Stream(IterableDataset):
    """It does not say whether it shards itself."""

    def __init__(self, rows, is_sharded=False):
        self.rows = rows
        self.is_sharded = is_sharded

    def __iter__(self):
        return iter(self.rows[dist.get_rank() :: dist.get_world_size()] if self.is_sharded else self.rows)


class Shuffled(Stream):
    def __iter__(self):
        order = torch.randperm(len(self.rows), generator=torch.Generator().manual_seed(dist.get_rank()))
        return (self.rows[row] for row in order)


class Endless(Stream):
    def __iter__(self):
        return itertools.cycle(super().__iter__())


class Declared(Stream):
    shards_by_rank = True


class Reader(nn.Linear):
    def __init__(self):
        super().__init__(1, 4)

    def forward(self, texts):
        return super().forward(torch.tensor([[float(text)] for text in texts]))


ALIKE = [(x, ROWS[0][1]) for x, _ in ROWS]
TEXTS = [(str(float(x[0])), targets) for x, targets in ALIKE]
LIMITS = {"max_steps": 3, "val_check_interval": 3, "limit_val_batches": 3, "limit_test_batches": 3}
#: The data set, the Trainer's arguments, and the passes that are warned of.
CASES = {
    "whole": (Stream(ROWS), {}, ALL),
    "shuffled by each rank": (Shuffled(ROWS), {}, ALL),
    "endless": (Endless(ROWS), LIMITS, ALL),
    "texts": (Stream(TEXTS), {}, ALL),
    "a list without a sampler": (ROWS, {"use_distributed_sampler": False}, ALL),
    "a list": (ROWS, {}, set()),
    "sharded": (Stream(ROWS, True), {}, ALL),
    "sharded, and says so": (Declared(ROWS, True), {}, set()),
    "sharded and endless": (Endless(ROWS, True), LIMITS, ALL),
    "sharded, with the same first batch": (Stream(ROWS[:1] * 8 + ROWS, True), {}, ALL),
    "sharded, with the same labels": (Stream(ALIKE, True), {}, ALL),
    "sharded texts": (Stream(TEXTS, True), {}, ALL),
}


def warned_of(case):
    dataset, arguments, _ = CASES[case]
    model, rows = tiny_model(**{"trunk": Reader} if "texts" in case else {}), DataLoader(dataset, 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer = quiet_trainer(devices=2, strategy="ddp", **arguments)
        trainer.fit(model, rows, rows)
        trainer.test(model, rows, verbose=False)
    messages = str([str(each.message) for each in caught])
    return re.findall(rf"same (\w+) rows from {type(dataset).__name__},", messages), model.report["examples"]


@pytest.fixture(scope="module")
def ranks():
    return on_ranks(lambda: {case: warned_of(case) for case in CASES})


@pytest.mark.parametrize("case", CASES)
def test_the_first_rank_names_each_loader_that_is_not_known_to_be_shared_out(ranks, case):
    assert (ranks[0][case][0], ranks[1][case][0]) == (sorted(CASES[case][2]), [])


@pytest.mark.parametrize("case", CASES)
def test_a_test_counts_each_row_once(ranks, case):
    limited = {"endless": 12, "sharded and endless": 24}
    assert ranks[0][case][1] == ranks[1][case][1] == limited.get(case, len(getattr(CASES[case][0], "rows", ROWS)))
