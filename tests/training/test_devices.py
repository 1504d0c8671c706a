"""What can be shown of device handling without an accelerator."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import mtl_mwgrad as mw
from tests.helpers import METHODS, flat, loader, quiet_trainer, tiny_data, tiny_model


def wrap_steps(model, context):
    step = model.training_step

    def wrapped(batch, batch_idx):
        with context():
            return step(batch, batch_idx)

    model.training_step = wrapped
    return model


@pytest.mark.parametrize("method", METHODS)
def test_the_step_makes_every_tensor_on_the_models_device(method):
    """A tensor made without a device lands on the default one, which here holds no data."""
    x, targets = tiny_data()
    tasks = {"a": mw.Classification(3), "b": mw.Regression()}
    models = tiny_model(method, tasks=tasks), wrap_steps(tiny_model(method, tasks=tasks), lambda: torch.device("meta"))
    for model in models:
        model.log = lambda *args, **keywords: None  # Lightning's own relies on the default device
        quiet_trainer(log_every_n_steps=0).fit(model, loader(x, targets))
    assert torch.equal(flat(models[0]), flat(models[1]))


@pytest.mark.parametrize("method", METHODS)
def test_a_plain_step_waits_for_the_device_once(method):
    """That once is the check that the losses are finite."""
    waits = []

    class Count(TorchDispatchMode):
        def __enter__(self):
            waits.append(0)
            return super().__enter__()

        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            waits[-1] += any(name in str(function) for name in ("_local_scalar_dense", "nonzero", "is_nonzero"))
            return function(*arguments, **(keywords or {}))

    quiet_trainer().fit(wrap_steps(tiny_model(method, update_weights_every=16), Count), loader(*tiny_data()))
    assert waits[1:] == [1, 1, 1]
