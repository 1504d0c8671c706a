"""Checks that need a GPU. Each takes its device, and expects a new process in which nothing has started it.

    python -m tests.training.on_a_gpu DEVICE CHECK...

The device `second` is the pretend one, which shows that the checks themselves work.
"""

import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from PIL import Image
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.models.exporting import traced
from mtl_mwgrad.tables.recipes import trial
from mtl_mwgrad.training import forking
from mtl_mwgrad.training.hardware import fastest_precision
from tests.helpers import loader, quiet_trainer, tiny_data, tiny_model
from tests.processes import fork
from tests.tiny_encoders import WORDS, save_text_encoder, save_tiny_resnet
from tests.training.test_sharding import Base

#: The exit code of a check that needs more GPUs.
TOO_FEW = 77
CLOSE = {"rtol": 1e-4, "atol": 1e-4, "equal_nan": True, "check_device": False}


def table(cache, **arguments):
    os.environ["MWGRAD_CACHE"], random = cache, np.random.default_rng(0)
    if not Path("words").exists():
        save_text_encoder("words", 0)
        save_tiny_resnet("pixels")
    for row in range(40):
        Image.fromarray(random.integers(0, 255, (32, 32, 3), np.uint8)).save(f"{row}.png")
    rows = [(" ".join(random.choice(WORDS, 5 + row % 4)), f"{row}.png", random.normal()) for row in range(40)]
    frame, encoders = pd.DataFrame(rows, columns=["text", "photo", "y"]), {"text_encoder": "words"}
    encoders |= {} if "inputs" in arguments else {"image_encoder": "pixels", "photo_size": 32}
    return mw.TableDataModule(frame, {"y": "regression"}, **encoders, **arguments)


def on(device):
    """A Trainer's arguments."""
    if device.type == "second":
        from tests.training.second_device import SecondAccelerator

        return {"strategy": SingleDeviceStrategy(device, SecondAccelerator()), "accelerator": "auto"}
    return {"accelerator": device.type, "devices": 1}


def a_rank_can_be_forked_after_the_preparations(device):
    fastest_precision("auto")
    with mw.embedding_on(device):
        mw.TableRecipe(table("forked")).model()
    assert not torch.cuda.is_initialized()
    if device.type != "mps" and "MIG" not in os.environ.get("CUDA_VISIBLE_DEVICES", ""):  # neither has a second rank
        (rank := fork(lambda: quiet_trainer(**on(device)).fit(tiny_model(), loader(*tiny_data())))).join()
        assert rank.exitcode == 0


def two_forked_ranks_shard_a_backbone(device):
    """The pretend device has no collective operations, so CPU ranks stand in for it."""
    if device.type != "second" and torch.cuda.device_count() < 2:
        sys.exit(TOO_FEW)
    states, batches = [], loader(*tiny_data(19), 4)
    where = {"accelerator": "cuda" if device.type == "cuda" else "cpu", "devices": 2, "strategy": "ddp_fork"}
    for shards in (False, True):
        model = tiny_model(backbone=Base, adapters=mw.LoRA(rank=2, last_layers=2), shard_backbone=shards)
        quiet_trainer(**where).fit(model, batches, batches)
        states.append((model.state_dict(), quiet_trainer(**where).test(model, batches, verbose=False)))
    assert_close(*states, **CLOSE)


def embeddings_are_those_of_the_cpu(device):
    seen = set()
    hook = torch.nn.modules.module.register_module_forward_hook(
        lambda layer, _, outputs: seen.add(outputs.device.type) if isinstance(layer, torch.nn.Conv2d) else None
    )
    torch.zeros(1).to(device)  # so that it is this process which embeds
    with mw.embedding_on(device):
        found = table("device").dataset("all").inputs
    hook.remove()
    assert seen == {device.type}
    assert_close(found, table("host").dataset("all").inputs, **CLOSE)


def an_estimator_fits_and_leaves_the_random_state(device):
    x, _ = tiny_data(40)
    before = torch.get_device_module(device).get_rng_state(device)
    arguments = on(device) | {"inference_mode": False}
    fitted = mw.MWGraDClassifier("plain", max_epochs=1, trainer_arguments=arguments).fit(x.numpy(), x.argmax(1).numpy())
    assert fitted.predict(x.numpy()).shape == (40,)
    assert torch.equal(torch.get_device_module(device).get_rng_state(device), before)


def a_text_encoder_trains_and_its_export_moves(device):
    data = table("tuned", inputs=["text"])
    data.finetune_encoders()
    ids, backbone = data.dataset("val").batch(torch.arange(4), 0)[0], partial(mw.TextBackbone, "words")
    model = mw.MWGraDModule(torch.nn.Identity, {"a": mw.Binary()}, num_particles=2, backbone=backbone)
    precision = fastest_precision(device.type)
    quiet_trainer(precision=precision, **on(device)).fit(model, loader(ids, {"a": torch.arange(4) % 2}))
    expected = model.predict(ids)["a"].mean
    assert_close(traced(model.ensemble, ids).module().to(device)(ids.to(device))["a"]["mean"].cpu(), expected, **CLOSE)


def stacked_image_trunks_answer_as_on_the_cpu(device):
    images = torch.rand(8, 1, 36, 36)
    model = tiny_model(trunk=partial(mw.ConvNet, 4, 2, 16), feature_dim=16)
    expected = model.predict(images)
    assert_close(model.to(device).predict(images.to(device)), expected, **CLOSE)


#: Those that fork come first.
CHECKS = [
    a_rank_can_be_forked_after_the_preparations,
    two_forked_ranks_shard_a_backbone,
    embeddings_are_those_of_the_cpu,
    an_estimator_fits_and_leaves_the_random_state,
    a_text_encoder_trains_and_its_export_moves,
    stacked_image_trunks_answer_as_on_the_cpu,
]


def pretend():
    """Like CUDA's, the pretend device makes a backward pass rule out forking. It counts as started once it is used."""
    from tests.training import second_device

    second_device.install()
    torch.second.get_rng_state, torch.second.manual_seed = lambda device: torch.zeros(1), lambda seed: None
    torch.second.set_rng_state = lambda state, device: None
    forking.spares_cuda = lambda: not second_device.waits


if __name__ == "__main__":
    trial.STEPS = 4
    if sys.argv[1] == "second":
        pretend()
    for name in sys.argv[2:]:
        globals()[name](torch.device(sys.argv[1], 0))
