"""Each mistake gets one line that names it, before a run folder is made."""

import re
from pathlib import Path

import pytest
import torch

from tests.helpers import FIXTURES, TINY, mwgrad

CHECKPOINT = FIXTURES / "format_1" / "images" / "checkpoints" / "last.ckpt"


@pytest.fixture
def refused(capsys):
    def check(arguments, message):
        with pytest.raises(SystemExit) as stop:
            mwgrad(*arguments)
        assert stop.value.code == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert re.search(message, line), line
        assert not Path("runs").exists()

    return check


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--config multi_fashon.yaml", "Did you mean multi_fashion.yaml.*quickstart.yaml.*methods/mgda.yaml"),
        ("--model.num_particle 3", "Did you mean --model.num_particles"),
        ("--data.batchsize 3", "'batchsize' is not accepted. Did you mean batch_size"),
        ("--model.num_particles 0", "num_particles must be .* at least 1"),
        ("--model.num_particles many", "model.num_particles.*int.*many"),
        ("--model.temperature -1", "temperature must be"),
        ("--model.update_weights_every 0", "update_weights_every must be"),
        ("--model.kernel_space logits", "kernel_space.*outputs"),
        ("--model.estimator Blub", "model.estimator.*Blub. Choose SVGD, Blob"),
        ("--trainer.precision 8", "bf16-mixed.*value: 8"),
        ("--model.optimizer LBFGS", "LBFGS cannot work"),
        ("--model.weighting.beta 0", "beta must be"),
        ("--model.trunk Lenet", "Did you mean LeNet"),
        ("--model.trunk.wide 3", "wide.*It takes width"),
        ("--model.trunk nowhere.Net", "Cannot import nowhere.Net"),
        ("--model.optimizer.lr -1", "learning rate"),
        ("--model.lr_scheduler.warmup 2", "warmup must be"),
        ("--data.batch_size 0", "batch_size must be"),
        ("--trainer.max_epochs -5", "max_epochs"),
        ("--trainer.accumulate_grad_batches 0", "accumulate_grad_batches must be"),
        ("--trainer.strategy fsdp", "fsdp cannot work"),
        ("--trainer.strategy deepspeed_stage_3", "deepspeed_stage_3 cannot work"),
        ('--trainer.strategy {"class_path":"ModelParallelStrategy"}', "ModelParallelStrategy cannot work"),
        ("--trainer.precision bf16-true", "bf16-true cannot work"),
        ("--seed_everything -1", "seed_everything must be"),
        ("--ckpt_path last", "no run to resume"),
        ("--trainer.default_root_dir file/runs", "Cannot write file/runs"),
    ],
)
def test_bad_flags(refused, flags, message):
    Path("file").touch()
    refused(["train", *TINY, *flags.split()], message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"model:\n  num_particle: 3\n", "Did you mean model.num_particles"),
        (b"modle:\n  num_particles: 3\n", "modle"),
        (b"data:\n  init_args: {batchsize: 3}\n", "batchsize"),
        (b"model:\n\tnum_particles: 3\n", "not valid YAML at line 2"),
        (b"trainer: {max_epochs: 3\n", "not valid YAML"),
        (b"model: {}\ntrainer: {}\nmodel: {}\n", "line 3.*model stands twice"),
        (b"", "holds no settings"),
        (b"model: 3", "model must hold"),
        (b"# caf\xe9\nmodel: {}\n", "Save it as UTF-8"),
    ],
)
def test_bad_configs(refused, text, message):
    Path("own.yaml").write_bytes(text)
    refused(["train", *TINY, "--config", "own.yaml"], message)


def test_no_config(refused):
    refused(["train"], "--config.*quickstart.yaml")


@pytest.mark.parametrize(
    "command", [["train", *TINY], ["evaluate"], ["predict", "image.png"], ["export"]], ids=lambda c: c[0]
)
@pytest.mark.parametrize(
    ("name", "message"),
    [("missing", "no checkpoint at"), ("cut", "cut off"), ("foreign", "not an mtl-mwgrad checkpoint")],
)
def test_bad_checkpoints(refused, command, name, message):
    Path("cut").write_bytes(CHECKPOINT.read_bytes()[:5000])
    torch.save({"state_dict": {"weight": torch.ones(2)}}, "foreign")
    refused([*command, "--ckpt_path", name], message)


def test_a_checkpoint_of_another_model(refused):
    refused(["train", *TINY, "--ckpt_path", CHECKPOINT], "another model: model.estimator")


def test_an_output_never_replaces_an_input(refused):
    Path("model").write_bytes(CHECKPOINT.read_bytes())
    refused(["export", "--ckpt_path", "model", "--output", "model"], "would destroy it")
    assert Path("model").read_bytes() == CHECKPOINT.read_bytes()
