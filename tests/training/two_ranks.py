"""Trains every case on the given number of CPU ranks, and saves what each rank ends with."""

import sys
from functools import partial

import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

import mtl_mwgrad as mw
from tests.helpers import METHODS, loader, quiet_trainer, tiny_backbone, tiny_data, tiny_model
from tests.step.test_plain_loops import ByTask, Decoder, Stages


def awkward_trunk():
    trunk = nn.Sequential(nn.Linear(3, 4).requires_grad_(False), nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    trunk[3].weight, trunk.unused = trunk[1].weight, nn.Parameter(torch.ones(2))
    return trunk


def map_trunk():
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Unflatten(1, (4, 1, 2)))


def thaw(trainer, model, *_):
    model.requires_grad_(True)


def alike(outputs, batch):
    return (outputs["a"][:, :2] - outputs["b"] * batch[0][:, :1]).square().mean()


TABLE = {
    "trunk": partial(mw.SharedMLP, 3, 4, embedded=2),
    "tasks": {"b": mw.Binary(), "c": mw.Regression(), "odd": mw.Binary(), "d": mw.Regression()},
    "gram_space": "features",
    "normalize_gradients": True,
}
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
    **{name: ("mwgrad_blob", {"weighting": mw.TorchJD(name), "priorities": {"a": 2}}, {}) for name in ("FAMO", "UW")},
    "normalized": ("mwgrad_svgd", {"normalize_gradients": True}, {}),
    **{
        f"backbone-{name}-{gram}": (name, {"backbone": tiny_backbone, "gram_space": gram}, {})
        for name in ("mwgrad_blob", "mt_sgd", "moo_svgd")
        for gram in ("parameters", "features")
    },
    "adapters": ("mwgrad_svgd", {"backbone": tiny_backbone, "adapters": mw.LoRA(2, init_scale=1)}, {}),
    "shared matrices, like tasks": ("mwgrad_blob", TABLE, {"accumulate_grad_batches": 2}),
    "entries": (
        "mwgrad_svgd",
        {"tasks": {"signs": mw.MultiLabel(3, class_weights="balanced"), "x": mw.Regression(size=3)}},
        {},
    ),
    "maps": (
        "mwgrad_blob",
        {"trunk": map_trunk, "tasks": {"mask": mw.Segmentation(2), "depth": mw.DenseRegression()}},
        {},
    ),
    "a loader per task": ("mwgrad_blob", {"tasks": {"a": mw.Classification(3), "c": mw.Regression()}}, {}),
    "thawed": ("mwgrad_blob", {"trunk": awkward_trunk}, {"callbacks": LambdaCallback(on_train_batch_end=thaw)}),
    **{
        f"{name}-{gram}": ("mwgrad_blob", arguments | {"gram_space": gram}, {})
        for name, arguments in {
            "structure": {
                "trunk": Stages,
                "tasks": {name: mw.Classification(2, head=Decoder) for name in ("b", "odd")},
            },
            "by task": {"trunk": ByTask},
            "PLE": {"trunk": partial(mw.PLE, 3, 4)},
            "a further loss": {"losses": {"alike": alike}},
            "front": {"priorities": [{"a": 9}, {}, {"b": 9}]},
        }.items()
        for gram in ("parameters", "features")
    },
    "regression": ("mt_sgd", {"tasks": {"a": mw.Classification(3), "c": mw.Regression()}}, {}),
}


def data(size):
    x, targets = tiny_data(size)
    targets["c"] = 1000 + 50 * x[:, 0]
    targets["odd"] = targets["b"].masked_fill(torch.arange(size) % 2 == 0, -100)
    # In the first batch one rank has no label for "a"; in the third no rank has one.
    targets["a"][0:8:2] = targets["a"][16:24] = -100
    targets["c"][1:6] = torch.nan
    absent = x.roll(1, 1) > 0.5
    targets |= {
        "d": x[:, 1],
        "signs": (x > 0).long().masked_fill(absent, -100),
        "x": x.masked_fill(absent, torch.nan),
    }
    return x, targets | {"mask": targets["signs"][:, None], "depth": targets["x"][:, None]}


def validation_data():
    """Calibration draws one labelled pixel of each map at random. With one to draw, all ranks must find the same."""
    x, targets = data(27)
    other_pixels = torch.arange(3) != torch.arange(27)[:, None, None] % 3
    targets["mask"] = (x > 0).long()[:, None].masked_fill(other_pixels, -100)
    targets["depth"] = x[:, None].masked_fill(other_pixels, torch.nan)
    return x, targets


def in_order(x, targets, ranks, rank):
    """Lightning's own sampler would shuffle."""
    order = torch.utils.data.DistributedSampler(range(len(x)), ranks, rank, shuffle=False)
    return loader(x, targets, 8 // ranks, sampler=order)


def run(case, ranks):
    method, arguments, flags = CASES[case]
    model = tiny_model(method, **arguments)
    trainer = quiet_trainer(devices=ranks, strategy="ddp" if ranks > 1 else "auto", **flags)
    (x, targets), share = data(40), (ranks, trainer.global_rank)
    training = in_order(x, targets, *share)
    if case == "a loader per task":
        training = {
            name: in_order(x[:size], {name: targets[name][:size]}, *share) for name, size in (("a", 40), ("c", 16))
        }
    trainer.fit(model, training, loader(*validation_data(), 8))
    calibration = {name: scores[~scores.isnan()] for name, scores in model.calibration["scores"].items()}
    validation = model.report
    trainer.test(model, loader(*data(31), 12), verbose=False)
    return trainer.global_rank, {
        "state": model.state_dict(),
        "reports": [validation, model.report],
        "calibration": calibration,
    }


if __name__ == "__main__":
    results = {}
    for case in CASES:
        rank, results[case] = run(case, ranks=2)
    torch.save(results, f"{sys.argv[1]}/{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
