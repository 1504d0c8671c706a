"""Runs that must give the same result under the strategy `particles` as in one process, on any accelerator."""

import sys
from functools import partial

import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, DistributedSampler

import mtl_mwgrad as mw
from tests.helpers import quiet_trainer, tiny_backbone, tiny_model
from tests.processes import on_ranks
from tests.step.test_plain_loops import ByTask
from tests.training import problems, two_ranks

COMBINED = 12


def normed_trunk():
    return nn.Sequential(nn.Linear(3, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh())


def across_rows(outputs, batch):
    return outputs["a"].var(0, correction=0).mean() * outputs["b"].mean().square()


class Tokens(nn.Module):
    """Its padding is 7, which only the loader's `collate_fn` knows."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(8, 4)

    def forward(self, input_ids, attention_mask):
        is_token = (input_ids != 7) & attention_mask.bool()
        return (self.embedding(input_ids) * is_token[..., None]).sum(1) / is_token.sum(1, keepdim=True)


class Pictures(nn.Module):
    def forward(self, rows):
        return (rows[:, :, None] * torch.arange(8, device=rows.device)).sin().repeat(1, 2, 1)[:, None, :, :6]


def padded(rows, mask_all=False):
    tokens = pad_sequence(
        [(x.abs() * 3).long().clamp(max=6)[: 1 + int(x[0] > 0) + int(x[0] > 1)] for x, _ in rows], True, 7
    )
    inputs = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens) if mask_all else (tokens != 7).long()}
    return inputs, torch.utils.data.default_collate([targets for _, targets in rows])


def overflow_in_last_particle(trainer, model, batch, index):
    """In the second step, and so only on the last rank."""
    if index == 1 and trainer.global_rank == trainer.world_size - 1:
        weight = model.ensemble.trunks[-1][0].weight
        hook = weight.register_hook(lambda gradient: hook.remove() or gradient * torch.inf)


def float16(accelerator):
    plugin = MixedPrecision("16-mixed", accelerator, torch.amp.GradScaler(accelerator, init_scale=4))
    return {"plugins": [plugin], "callbacks": [LambdaCallback(on_train_batch_start=overflow_in_last_particle)]}


def thawing(accelerator):
    return {"callbacks": [LambdaCallback(on_train_batch_end=two_ranks.thaw)]}


NORMED = {"trunk": normed_trunk, "normalize_gradients": True}
MOMENTUM = partial(torch.optim.SGD, lr=0.05, momentum=0.9)
CONVOLUTIONS = {"backbone": Pictures, "trunk": partial(mw.ConvNet, 2, 1, 4, image_size=6)}
#: By name, the model's arguments and a function of the accelerator that gives the Trainer's.
CASES = {
    **{
        f"{rule.__name__}, {gram}": (NORMED | {"weighting": rule(), "gram_space": gram}, None)
        for rule in (mw.ProjectedGradient, mw.MinNorm, mw.PerParticleMinNorm)
        for gram in ("parameters", "features")
    },
    "independent": (NORMED | {"estimator": mw.Independent(), "kernel_space": "parameters"}, None),
    **{name: (NORMED | {"weighting": mw.TorchJD(name)}, None) for name in ("UPGrad", "FAMO")},
    "front": (NORMED | {"priorities": [{"a": 9}, {}, {"b": 9}, {"a": 2}]}, None),
    "clipped and accumulated": (NORMED, lambda _: {"gradient_clip_val": 0.2, "accumulate_grad_batches": 2}),
    "float16": ({}, float16),
    "a loss across rows": ({"losses": {"across": across_rows}}, None),
    "stacked": ({"trunk": partial(mw.MLP, 3, 4), "tasks": {"b": mw.Binary(), "c": mw.Regression()}}, None),
    "convolutions": (CONVOLUTIONS, None),
    "adapters": ({"backbone": tiny_backbone, "adapters": mw.LoRA(2, init_scale=1)}, None),
    "by task": ({"trunk": ByTask}, None),
    "tied, frozen and thawed": ({"trunk": two_ranks.awkward_trunk}, thawing),
    "own collate_fn": ({"trunk": Tokens}, None),
    "ready-made batches": ({"trunk": Tokens}, None),
    "networks": ({}, lambda _: {"gradient_clip_val": 1.0}),
    "networks, per particle": ({"weighting": mw.PerParticleMinNorm()}, None),
}


def make_model(case):
    arguments = {"num_particles": 4, "optimizer": MOMENTUM} | CASES[case][0]
    if case.startswith("networks"):
        return problems.model(estimator=mw.Independent(), **arguments)
    return tiny_model(**arguments)


def make_loader(case, size, trainer, is_training=False):
    x, targets = two_ranks.data(size)
    if case.startswith("networks"):
        rows = x[:, :2]
    else:
        names = CASES[case][0].get("tasks", "ab")
        rows = [(x[index], {name: targets[name][index] for name in names}) for index in range(size)]
    ranks = trainer.world_size
    sampler = DistributedSampler(rows, ranks, trainer.global_rank, shuffle=False)
    collate = {"own collate_fn": partial(padded, mask_all=True), "ready-made batches": padded}.get(case)
    loader = DataLoader(rows, COMBINED // ranks, sampler=sampler, collate_fn=collate)
    if case == "ready-made batches" and is_training:
        return Batches(loader)
    return loader


class Batches(torch.utils.data.IterableDataset):
    shards_by_rank = True

    def __init__(self, loader):
        self.batches = list(loader)

    def __iter__(self):
        return iter(self.batches)


def run(case, ranks, accelerator="cpu", epochs=1, resumed=None, saved=None, strategy="particles"):
    model = make_model(case)
    flags = CASES[case][1](accelerator) if CASES[case][1] else {}
    strategy = strategy if ranks > 1 else "auto"
    trainer = quiet_trainer(accelerator=accelerator, devices=ranks, strategy=strategy, max_epochs=epochs, **flags)
    if saved and epochs == 1:  # within the fit, and otherwise after it
        trainer.callbacks.append(LambdaCallback(on_train_epoch_end=lambda *_: trainer.save_checkpoint(saved)))
    trainer.fit(model, make_loader(case, 48, trainer, True), make_loader(case, 25, trainer), ckpt_path=resumed)
    validation = model.report
    trainer.test(model, make_loader(case, 31, trainer), verbose=False)
    if saved and epochs > 1:
        trainer.save_checkpoint(saved)
    for report in (validation, model.report):
        report["tasks"].pop("across", None)  # in a pass, each rank's batch is one by itself
    figures = [{key: report[key] for key in ("examples", "tasks")} for report in (validation, model.report)]
    return {"state": model.state_dict(), "figures": figures}


def assert_same(shared, alone, case):
    """Half precision rounds a batch's sums differently when its rows come in another order."""
    tolerance = 5e-3 if case == "float16" else 1e-5
    torch.testing.assert_close(shared["state"], alone["state"], rtol=1e-6, atol=tolerance)  # for the large norms
    torch.testing.assert_close(shared["figures"], alone["figures"], rtol=10 * tolerance, atol=10 * tolerance)


def run_all(cases, ranks, accelerator):
    torch.backends.cudnn.allow_tf32 = False
    return {case: run(case, ranks, accelerator) for case in cases}


if __name__ == "__main__":  # a new process, since no rank can be forked from one that has started CUDA
    _, accelerator, *cases = sys.argv
    alone, shared = (on_ranks(partial(run_all, cases, ranks, accelerator), ranks)[0] for ranks in (1, 2))
    for case in cases:
        assert_same(shared[case], alone[case], case)
