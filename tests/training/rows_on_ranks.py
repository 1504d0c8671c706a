"""Scores loaders whose items hold several rows on the given number of CPU ranks, and saves the reports."""

import sys

import torch
from torch.utils.data import DataLoader, IterableDataset

import mtl_mwgrad as mw
from tests.helpers import quiet_trainer, tiny_data, tiny_model


def items(count):
    """Item i has i + 1 rows."""
    x = tiny_data(count * (count + 1) // 2)[0]
    return [(rows, {"y": rows[:, 0] * len(rows)}) for rows in x.split(list(range(1, count + 1)))]


def joined(some):
    return torch.cat([x for x, _ in some]), {"y": torch.cat([targets["y"] for _, targets in some])}


class Unsharded(IterableDataset):
    def __iter__(self):
        return iter(items(3))


LOADERS = {
    "even": lambda: DataLoader(items(8), 2, collate_fn=joined),
    "the repeat joins a batch": lambda: DataLoader(items(7), 2, collate_fn=joined),
    "the repeat is a batch": lambda: DataLoader(items(5), 2, collate_fn=joined),
    "fewer items than ranks": lambda: DataLoader(items(1), 2, collate_fn=joined),
    "ready-made batches": lambda: DataLoader(items(5), batch_size=None),
    "a worker": lambda: DataLoader(items(7), 3, collate_fn=joined, num_workers=1),
    "two loaders": lambda: [DataLoader(items(count), 2, collate_fn=joined) for count in (5, 7)],
    "a stream that every rank reads whole": lambda: DataLoader(Unsharded(), batch_size=None),
}


def run(case, ranks):
    """The reports of a fit's validation and of a test, and the calibration."""
    model = tiny_model(
        tasks={"y": mw.Regression(0, 1)},
        losses={"size": lambda outputs, _: outputs["y"].square().mean()},
        optimizer=lambda parameters: torch.optim.SGD(parameters, lr=0),
    )
    trainer = quiet_trainer(devices=ranks, strategy="ddp" if ranks > 1 else "auto", num_sanity_val_steps=2)
    trainer.fit(model, DataLoader(items(2), batch_size=None), LOADERS[case]())
    scores = model.calibration["scores"]["y"]
    found = {"val": model.report["tasks"], "examples": model.report["examples"], "scores": scores[~scores.isnan()]}
    trainer.test(model, LOADERS[case](), verbose=False)
    return trainer.global_rank, found | {"test": model.report["tasks"]}


if __name__ == "__main__":
    results = {}
    for case in LOADERS:
        rank, results[case] = run(case, ranks=2)
    torch.save(results, f"{sys.argv[1]}/{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
