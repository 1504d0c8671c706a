"""Trains every case on the given number of CPU ranks, and saves what each rank ends with."""

import sys

import torch
from torch import nn

import mtl_mwgrad as mw
from tests.helpers import METHODS, loader, quiet_trainer, tiny_data, tiny_model


def awkward_trunk():
    trunk = nn.Sequential(nn.Linear(3, 4).requires_grad_(False), nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    trunk[3].weight, trunk.unused = trunk[1].weight, nn.Parameter(torch.ones(2))
    return trunk


CASES = {
    **{
        f"{name}-{space}": (name, {"kernel_space": space}, {})
        for name in METHODS
        for space in ("outputs", "parameters")
    },
    "clipped and accumulated": ("mwgrad_blob", {}, {"gradient_clip_val": 0.2, "accumulate_grad_batches": 3}),
    "tied, frozen and unused": ("mwgrad_svgd", {"trunk": awkward_trunk}, {}),
    "unlabelled on one rank": ("mwgrad_blob", {"tasks": {"odd": mw.Binary(), "c": mw.Regression()}}, {}),
    "pcgrad": ("mwgrad_blob", {"weighting": mw.TorchJD("PCGrad")}, {}),
    "normalized": ("mwgrad_svgd", {"normalize_gradients": True}, {}),
    "regression": ("mt_sgd", {"tasks": {"a": mw.Classification(3), "c": mw.Regression()}}, {}),
}


def data(size):
    x, targets = tiny_data(size)
    targets["c"] = 1000 + 50 * x[:, 0]
    targets["odd"] = targets["b"].masked_fill(torch.arange(size) % 2 == 0, -100)
    # In the first batch one rank has no label for "a"; in the third no rank has one.
    targets["a"][0:8:2] = targets["a"][16:24] = -100
    targets["c"][1:6] = torch.nan
    return x, targets


def run(case, ranks):
    method, arguments, flags = CASES[case]
    model = tiny_model(method, **arguments)
    trainer = quiet_trainer(devices=ranks, strategy="ddp" if ranks > 1 else "auto", **flags)
    training = loader(*data(40), 8 // ranks)
    if ranks > 1:  # Lightning's own sampler would shuffle
        order = torch.utils.data.DistributedSampler(training.dataset, ranks, trainer.global_rank, shuffle=False)
        training = loader(*data(40), 8 // ranks, sampler=order)
    trainer.fit(model, training, loader(*data(27), 4))
    validation = model.report
    trainer.test(model, loader(*data(31), 4), verbose=False)
    return trainer.global_rank, {"state": model.state_dict(), "reports": [validation, model.report]}


if __name__ == "__main__":
    results = {}
    for case in CASES:
        rank, results[case] = run(case, ranks=2)
    torch.save(results, f"{sys.argv[1]}/{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
