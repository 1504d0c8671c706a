"""The strategy `particles` on real CPU ranks, against one process on the combined batch."""

import json
import os
import resource
import signal
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, LambdaCallback
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, default_collate

import mtl_mwgrad as mw
from mtl_mwgrad.training.particles.batches import BatchJoiner
from tests.helpers import (
    ROOT,
    TINY,
    checkpoint,
    flat,
    loader,
    newest_run,
    python,
    quiet_trainer,
    tiny_backbone,
    tiny_data,
    tiny_model,
    train,
)
from tests.processes import PATIENCE, fork, forked_python, on_ranks, torchrun_environments
from tests.training import problems
from tests.training.particle_cases import CASES, Batches, assert_same, run


def on_particles(ranks=2, **arguments):
    return quiet_trainer(devices=ranks, strategy="particles", **arguments)


@pytest.fixture(scope="module", params=[2, 3], ids=["even shares", "uneven shares"])
def ranks(request):
    return on_ranks(lambda: {case: run(case, request.param) for case in CASES}, request.param)


@pytest.mark.parametrize("case", CASES)
def test_the_ranks_equal_one_process(ranks, case):
    assert_same(ranks[0][case], run(case, 1), case)
    assert_close(ranks[-1][case], ranks[0][case], rtol=0, atol=0)


RESUMED = ["ProjectedGradient, parameters", "stacked", "convolutions", "tied, frozen and thawed", "networks"]


def moments(stored):
    return {stored["optimized"][number]: own for number, own in stored["optimizer_states"][0]["state"].items()}


@pytest.mark.filterwarnings("ignore:These trainable parameters got no gradient")
def test_a_checkpoint_is_the_ordinary_one_and_resumes_on_other_ranks():
    def each(ranks, **arguments):
        paths = {key: [f"{stem}{index}.ckpt" for index in range(len(RESUMED))] for key, stem in arguments.items()}
        epochs = 1 + ("resumed" in paths) + ("saved" not in paths)
        return [
            run(case, ranks, epochs=epochs, **{key: paths[key][index] for key in paths})
            for index, case in enumerate(RESUMED)
        ]

    each(1, saved="alone")
    on_ranks(lambda: each(3, saved="three"), 3)
    on_ranks(lambda: each(2, resumed="three", saved="two"))
    resumed = each(1, resumed="two")
    for index, case in enumerate(RESUMED):
        shared, alone = (torch.load(f"{stem}{index}.ckpt") for stem in ("three", "alone"))
        assert list(shared["state_dict"]) == list(alone["state_dict"])
        assert sorted(shared["thawed"]) == sorted(alone["thawed"])
        assert_close(moments(shared), moments(alone), rtol=0, atol=1e-5)
        assert_same(resumed[index], run(case, 1, epochs=3), case)


def test_ddp_and_particles_resume_each_other():
    def in_turn():
        run("stacked", 2, epochs=1, saved="first.ckpt", strategy="ddp")
        run("stacked", 2, epochs=2, resumed="first.ckpt", saved="second.ckpt")
        return run("stacked", 2, epochs=3, resumed="second.ckpt", strategy="ddp")

    assert_same(on_ranks(in_turn)[0], run("stacked", 1, epochs=3), "stacked")


def test_a_rank_holds_only_its_trunks_and_ends_whole():
    def fit():
        model = tiny_model(optimizer=torch.optim.AdamW)
        with torch.no_grad():  # the first rank's values count
            model.ensemble.trunks[2][0].bias.add_(9 * int(os.environ["RANK"]))
        trunks = list(model.ensemble.trunks)
        held = []

        def note(trainer, model):
            optimized = sum(own.numel() for own in trainer.optimizers[0].param_groups[0]["params"])
            held.extend([[len(flat(trunk)) for trunk in trunks], optimized - len(flat(model.ensemble.heads))])
            model.save("within.ckpt")

        trainer = on_particles(callbacks=[LambdaCallback(on_train_end=note)])
        trainer.fit(model, loader(*tiny_data()), loader(*tiny_data()))
        predicted = [batch["a"].mean for batch in trainer.predict(model, DataLoader(tiny_data(9)[0], 4))]
        return held, model.state_dict(), model.intervals(tiny_data()[0]), torch.cat(predicted)

    first, second = on_ranks(fit)
    assert (first[0], second[0]) == ([[16, 16, 0], 32], [[0, 0, 16], 16])
    saved = mw.load("within.ckpt", trust=True)
    assert saved.ensemble.trunks[2][0].bias.max() < 5
    assert_close(first[1], saved.state_dict(), rtol=0, atol=0)
    assert_close(first[2], saved.intervals(tiny_data()[0]))
    expected = saved.predict(tiny_data(9)[0])["a"].mean
    assert_close((first[3], second[3]), (expected[::2], expected[1::2]))


def test_validation_counts_each_row_once_when_the_ranks_have_unequal_streams():
    def validate():
        model = tiny_model()
        trainer = on_particles()
        batches = list(loader(*tiny_data(), 4))
        trainer.validate(model, Batches(batches[:1] if trainer.global_rank == 0 else batches[1:]), verbose=False)
        return model.report

    alone = tiny_model()
    quiet_trainer().validate(alone, loader(*tiny_data()), verbose=False)
    assert_close(on_ranks(validate)[0]["tasks"], alone.report["tasks"], rtol=1e-5, atol=1e-5)


class Augmenting(mw.MWGraDModule):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + torch.randn_like(batch[0]), batch[1]


@pytest.mark.parametrize("collate_fn", [None, lambda rows: default_collate(rows)])
def test_the_ranks_share_their_augmentation_and_their_heads_dropout_but_not_their_trunks(collate_fn):
    def fit():
        seen = {}
        head = lambda features: nn.Sequential(nn.Dropout(), nn.Linear(features, 3))  # noqa: E731
        trunk = lambda: nn.Sequential(nn.Dropout(), nn.Linear(3, 4))  # noqa: E731
        model = tiny_model(cls=Augmenting, trunk=trunk, tasks={"a": mw.Classification(3, head=head)}, num_particles=2)
        for name, networks in {"trunk": model.ensemble.trunks, "head": model.ensemble.heads[0]}.items():
            for network in networks:
                network[0].register_forward_hook(
                    lambda _, given, out, name=name: seen.update({name: (given[0].detach(), out.detach())})
                )
        torch.manual_seed(int(os.environ["RANK"]))
        on_particles().fit(model, loader(*tiny_data(), collate_fn=collate_fn))
        return seen

    first, second = on_ranks(fit)
    assert len(first["trunk"][0]) == 16
    assert torch.equal(first["trunk"][0], second["trunk"][0])
    assert not torch.equal(first["trunk"][1], second["trunk"][1])
    assert torch.equal(first["head"][1], second["head"][1])


def test_what_needs_other_particles_is_refused_before_training():
    refused = {
        "SVGD on the trunks": partial(tiny_model, "mwgrad_svgd"),
        "Critic on the trunks": partial(tiny_model, "mwgrad_nn"),
        "a kernel on parameters": partial(tiny_model, kernel_space="parameters"),
        "a trained backbone": partial(tiny_model, backbone=tiny_backbone),
        "SharedMLP": partial(tiny_model, trunk=partial(mw.SharedMLP, 3, 4)),
        "2 devices for 1": partial(tiny_model, num_particles=1),
        "Blob in place of Independent": problems.model,
        "EMAWeightAveraging": tiny_model,
    }

    def attempt():
        for cause, make in refused.items():
            trainer = on_particles(callbacks=[EMAWeightAveraging()] if "EMA" in cause else [])
            with pytest.raises(ValueError, match=f"{cause}.*`ddp`"):
                trainer.fit(make(), loader(*tiny_data()))
            assert trainer.global_step == 0

    on_ranks(attempt)


def test_batches_are_joined_whatever_their_padding_and_their_tasks():
    first = {"key_padding_mask": torch.tensor([[False]]), "text": ["a"]}, {"tag": torch.tensor([[1]])}
    second = (
        {"key_padding_mask": torch.tensor([[False, False]]), "text": ["b"]},
        {"tag": torch.tensor([[2, 3]]), "y": torch.ones(1)},
    )
    inputs, targets = BatchJoiner().joined([first, second])
    assert (inputs["key_padding_mask"].tolist(), inputs["text"]) == ([[False, True], [False, False]], ["a", "b"])
    assert_close(targets, {"tag": torch.tensor([[1, -100], [2, 3]]), "y": torch.tensor([torch.nan, 1])}, equal_nan=True)
    with pytest.raises(ValueError, match=r"cannot join object objects.*collate_fn"):
        BatchJoiner().joined([object(), object()])


def test_workers_hand_over_many_examples_without_an_open_file_for_each():
    def fit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (400, 400))
        rows = [(torch.randn(3), {"a": torch.tensor(0), "b": torch.tensor(1)}) for _ in range(2000)]
        trainer = on_particles()
        batches = DataLoader(rows, 500, collate_fn=lambda rows: default_collate(rows), num_workers=1, timeout=30)
        trainer.fit(tiny_model(), batches)
        return trainer.global_step

    assert on_ranks(fit) == [2, 2]


def test_the_command_gives_the_run_of_one_process():
    flags = ["--model.num_particles", "3", "--model.optimizer", "SGD", "--model.optimizer.lr", "0.01"]
    flags += ["--trainer.precision", "64"]  # in float32, rounding can flip a ReLU
    alone = train(*flags, root="alone")
    shared = ["--trainer.devices", "2", "--trainer.strategy", "particles", "--data.batch_size", "8"]
    forked_python(ROOT / "train.py", *TINY, *flags, *shared)
    assert_close(checkpoint(newest_run())["state_dict"], checkpoint(alone)["state_dict"], rtol=0, atol=1e-9)
    expected, found = (json.loads((folder / "metrics.json").read_text()) for folder in (alone, newest_run()))
    assert found["examples"] == 51
    assert_close(found["tasks"], expected["tasks"], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("is_killed", [False, True])
def test_a_rank_that_fails_ends_the_others(is_killed, failing):
    def fail(trainer, *_):
        if trainer.global_step == 1:
            trainer.save_checkpoint("last.ckpt")
        if trainer.global_step == 2 and trainer.global_rank == failing:
            if is_killed:
                os.kill(os.getpid(), signal.SIGKILL)
            raise RuntimeError("broken")

    def fit(environment):
        os.environ.update(environment)
        on_particles(callbacks=[LambdaCallback(on_train_batch_start=fail)]).fit(tiny_model(), loader(*tiny_data(), 4))

    processes = [fork(fit, environment) for environment in torchrun_environments()]
    for process in processes:
        process.join(PATIENCE)
        assert process.exitcode not in (None, 0)
    assert len(mw.load("last.ckpt", trust=True).ensemble.trunks) == 3


@pytest.mark.gpu
def test_two_gpus_equal_one():
    if torch.cuda.device_count() < 2:
        pytest.skip("it needs two GPUs")
    python("-m", "tests.training.particle_cases", "cuda", *CASES)


def test_the_check_for_gpus_passes_on_cpu_ranks():
    python("-m", "tests.training.particle_cases", "cpu", "clipped and accumulated")
