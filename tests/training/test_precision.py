import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins import MixedPrecision
from torch.testing import assert_close

from mtl_mwgrad.training.hardware import fastest_precision
from tests.helpers import METHODS, flat, loader, quiet_trainer, tiny_backbone, tiny_data, tiny_model


def fitted(method="mwgrad_blob", data=None, model=None, batch_size=8, **flags):
    model = model or tiny_model(method)
    trainer = quiet_trainer(**flags)
    trainer.fit(model, loader(*(data or tiny_data()), batch_size))
    return model, trainer


def float16(scale):
    return [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("precision", ["bf16", "16"])
def test_mixed_precision_follows_float32(method, precision):
    flags = {"precision": "bf16-mixed"} if precision == "bf16" else {"plugins": float16(1024)}
    start, (exact, _), (mixed, _) = flat(tiny_model(method)), fitted(method), fitted(method, **flags)
    assert 0 < (flat(mixed) - flat(exact)).norm() < 0.05 * (flat(exact) - start).norm()
    assert mixed.weights.dtype == torch.float32


@pytest.mark.parametrize("method", METHODS)
def test_an_overflow_skips_the_step_and_leaves_the_weights(method):
    model, trainer = fitted(method, plugins=float16(2.0**40), max_steps=1)
    untouched = tiny_model(method)
    assert torch.equal(flat(model), flat(untouched))
    assert torch.equal(model.weights, untouched.weights)
    assert trainer.precision_plugin.scaler.get_scale() == 2.0**39


@pytest.mark.parametrize("flags", [{}, {"precision": "bf16-mixed"}, {"plugins": 1024}], ids=["32", "bf16", "16"])
def test_clipping_bounds_the_whole_direction(flags):
    flags = {"plugins": float16(1024)} if "plugins" in flags else flags
    model = tiny_model(optimizer=lambda parameters, fused=None: torch.optim.SGD(parameters, lr=1, fused=fused))
    fitted(model=model, max_steps=1, gradient_clip_val=0.01, **flags)
    assert (flat(model) - flat(tiny_model())).norm() == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"backbone": tiny_backbone},
        {"backbone": tiny_backbone, "gram_space": "features", "normalize_gradients": True},
    ],
    ids=["plain", "backbone", "features"],
)
@pytest.mark.parametrize("method", METHODS)
def test_accumulating_equals_a_larger_batch(method, more):
    """A kernel on outputs is left out: it compares the particles on each batch by itself."""
    x, targets = tiny_data()
    whole, parts = (tiny_model(method, kernel_space="parameters", **more).double() for _ in range(2))
    fitted(model=whole, data=(x.double(), targets), precision=64, batch_size=8)
    _, trainer = fitted(model=parts, data=(x.double(), targets), precision=64, batch_size=4, accumulate_grad_batches=2)
    assert trainer.global_step == 4
    assert_close(parts.state_dict(), whole.state_dict(), rtol=0, atol=1e-9)


def test_accumulating_an_output_kernel_averages_the_batches():
    x, targets = tiny_data(8)
    once, _ = fitted(data=(x, targets))
    twice, _ = fitted(data=(x.repeat(2, 1), {k: v.repeat(2) for k, v in targets.items()}), accumulate_grad_batches=2)
    assert_close(twice.state_dict(), once.state_dict())


def test_a_non_finite_loss_names_the_task_and_the_step():
    def poison(trainer, model, *_):
        if trainer.global_step == 2:
            model.ensemble.heads[1].module.bias.data.fill_(torch.nan)

    with pytest.raises(FloatingPointError, match="task 'b' is not finite at step 2"):
        fitted(callbacks=[LambdaCallback(on_train_batch_start=poison)])


@pytest.mark.parametrize(("native", "expected"), [(True, "bf16-mixed"), (False, "32-true")])
def test_bfloat16_is_the_default_only_where_it_is_native(monkeypatch, native, expected):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native)
    assert fastest_precision("cpu") == expected
