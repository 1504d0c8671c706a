"""The shipped image trunks are stacked. At once, as on an accelerator, or in turn, they equal separate networks."""

from collections import Counter
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import mtl_mwgrad as mw
from mtl_mwgrad.models.stacked_images import StackedImageTrunks
from tests.helpers import quiet_trainer, saved, tiny_model, whole_batches

TRUNKS = [
    mw.LeNet,
    partial(mw.ConvNet, 4, 2, 16),
    partial(mw.CompactNet, 4, 2, 16),
    partial(mw.ResidualBackbone, 2),
    partial(mw.FullResolutionBackbone, 2),
]
IMAGES = torch.rand(8, 1, 36, 36, generator=torch.Generator().manual_seed(0))
BATCH = IMAGES, {"a": torch.arange(8) % 3, "b": torch.arange(8) % 2}
MUON = partial(mw.Muon, lr=0.02)


@pytest.fixture
def accelerators_path(monkeypatch):
    """The package picks that path by this attribute alone."""
    return partial(monkeypatch.setattr, torch.Tensor, "is_cpu", False, raising=False)


@pytest.mark.parametrize("way", ["at_once", "in_turn"])
@pytest.mark.parametrize("make", TRUNKS)
def test_outputs_gradients_and_statistics_are_those_of_separate_networks(make, way):
    trunks = [make().double() for _ in range(3)]
    stacked = StackedImageTrunks(trunks)
    expected = torch.stack([trunk(IMAGES.double()) for trunk in trunks])
    found = getattr(stacked, way)(IMAGES.double())
    assert_close(found, expected)
    cotangent = torch.randn_like(expected)
    torch.autograd.backward([found, expected], [cotangent, cotangent])
    for name, parameter in stacked.module.named_parameters():
        assert_close(parameter.grad, torch.cat([trunk.get_parameter(name).grad for trunk in trunks]))
    for name, buffer in stacked.module.named_buffers():
        each = [trunk.get_buffer(name) for trunk in trunks]
        assert_close(buffer, torch.cat(each) if buffer.ndim else each[0])


class Looped(mw.ConvNet):
    """A subclass is not stacked."""


def fitted(kind, epochs, resumed=None):
    model = tiny_model(trunk=partial(kind, 8, 2, 16), feature_dim=16, optimizer=MUON, normalize_gradients=True)
    trainer = quiet_trainer(max_epochs=epochs, precision="64-true")
    trainer.fit(model, whole_batches(BATCH, BATCH), ckpt_path=resumed)
    return model.predict(IMAGES.double()), trainer


@pytest.mark.parametrize(("first", "second"), [(Looped, mw.ConvNet), (mw.ConvNet, Looped)])
def test_a_checkpoint_of_either_resumes_as_the_other_on_either_path(first, second, accelerators_path):
    expected, _ = fitted(Looped, 2)
    path = saved(fitted(first, 1)[1])
    assert_close(fitted(second, 2, path)[0], expected, rtol=0, atol=1e-6)
    accelerators_path()
    assert_close(fitted(second, 2, path)[0], expected, rtol=0, atol=1e-6)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = Counter()

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        if not (operator.is_view or any(word in operator.name() for word in ("empty", "_unsafe_view", "profiler"))):
            self.names[operator.name()] += 1
        return operator(*arguments, **(keywords or {}))


def operations_of_an_ordinary_step(particles):
    tasks = {"a": mw.Classification(10), "b": mw.Classification(10)}
    model = mw.MWGraDModule(mw.ConvNet, tasks, num_particles=particles, optimizer=MUON)
    counter = Operations()
    restart = LambdaCallback(on_train_batch_start=lambda *_: counter.names.clear())
    trainer = quiet_trainer(precision="bf16-mixed", callbacks=[restart])
    counts = []
    trainer.callbacks.append(LambdaCallback(on_train_batch_end=lambda *_: counts.append(counter.names.total())))
    with counter:
        trainer.fit(model, whole_batches(*[BATCH] * 10))
    return counts[-1]


def test_an_accelerators_step_has_few_operations_however_many_particles(accelerators_path):
    accelerators_path()
    assert operations_of_an_ordinary_step(20) <= operations_of_an_ordinary_step(5) <= 300


@pytest.mark.parametrize("stop", ["checkpoint", "validation", "end", "later step"])
def test_an_accelerator_names_a_loss_that_is_not_finite_before_anything_holds_its_effects(stop, accelerators_path):
    accelerators_path()
    model = tiny_model(losses={"spike": lambda outputs, batch: outputs["a"].mean() / batch[0].sum()}, temperature=0)
    good, bad = ((value * torch.ones(8, 3), BATCH[1]) for value in (1, 0))
    save = LambdaCallback(on_train_batch_end=lambda trainer, *_: trainer.save_checkpoint(f"{trainer.global_step}.ckpt"))
    flags = {"checkpoint": {"callbacks": [save]}, "validation": {"val_check_interval": 3}}.get(stop, {})
    trainer = quiet_trainer(**flags)
    with pytest.raises(FloatingPointError, match="task 'spike' is not finite at step 2"):
        trainer.fit(model, whole_batches(good, good, bad, *[good] * (2 if stop == "end" else 30)), whole_batches(good))
    assert trainer.global_step == {"end": 5, "later step": 16}.get(stop, 3)
    assert not Path("3.ckpt").exists()
