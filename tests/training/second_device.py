"""A second device made of host memory, and a run of the model on it.

Like CUDA it refuses to mix its tensors with the host's, and like MPS it has no float64. It notes each time that the
host would have to wait for it. Registering it cannot be undone, so this runs as a process of its own.
"""

import json
import sys
from functools import partial

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn
from torch.utils import _pytree, backend_registration

import mtl_mwgrad as mw
from mtl_mwgrad.models.exporting import traced
from mtl_mwgrad.tables.columns.category import Category
from mtl_mwgrad.tables.columns.number import Number
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.training import unused_parameters
from tests.helpers import loader, quiet_trainer, tiny_backbone, tiny_data, tiny_model
from tests.training import problems

backend_registration._setup_privateuseone_for_python_backend("second")
torch.second.get_amp_supported_dtype = lambda: [torch.bfloat16]
DEVICE = torch.device("second", 0)
READS = ("_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal")
#: Operators that the oldest supported torch lacks on MPS.
LACKING = ("special_entr", "_linalg_solve_ex", "linalg_solve_ex")
waits = []


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        assert values.dtype != torch.float64, "float64 on the device"
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = cls._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.values_on_host = values
        return tensor

    def __repr__(self):
        return f"Away({self.values_on_host})"

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), keywords=None):
        name, keywords = operator.overloadpacket.__name__, dict(keywords or {})
        assert name not in LACKING, f"{name} on the device"
        tensors = [leaf for leaf in _pytree.tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
        has_strays = any(tensor.ndim and not isinstance(tensor, Away) for tensor in tensors)
        is_indexing = name in ("index", "index_put_", "index_put", "_index_put_impl_") and isinstance(
            arguments[0], Away
        )
        assert not has_strays or is_indexing or name == "copy_", f"{name} mixes the host's tensors with the device's"
        comes_home = torch.device(keywords.pop("device", None) or DEVICE).type == "cpu"
        has_mask = is_indexing and any(index is not None and index.dtype == torch.bool for index in arguments[1])
        if has_strays or comes_home or has_mask or name in READS:
            waits.append(name)
        arguments, keywords = _pytree.tree_map(at_home, (arguments, keywords))
        result = operator(*arguments, **keywords)
        given = {id(at_home(tensor)): tensor for tensor in tensors if operator._schema.is_mutable}
        wrap = lambda tensor: given[id(tensor)] if id(tensor) in given else Away(tensor)  # noqa: E731
        return result if comes_home else _pytree.tree_map_only(torch.Tensor, wrap, result)


def at_home(value):
    return getattr(value, "values_on_host", value)


def upload(source, target, non_blocking=False):
    waits.append("upload")
    at_home(target).copy_(at_home(source))
    return target


def made_away(function):
    return lambda *arguments, dtype=None, **ignored: Away(function(*arguments, dtype=dtype))


KERNELS = torch.library.Library("aten", "IMPL")
KERNELS.impl("_copy_from", upload, "PrivateUse1")
for operator in ("empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step"):
    KERNELS.impl(operator, made_away(getattr(torch, operator.partition(".")[0])), "PrivateUse1")


def install():
    """The package asks for the widest float by the device's type, and a Python backend cannot make generators."""
    from mtl_mwgrad.flow import density_ratio, simplex

    simplex.WITHOUT_FLOAT64.add(DEVICE.type)
    unused_parameters.WATCHED_STEPS = 2  # so that a run's last two steps come after the start-up checks

    class HostRandomness:
        Generator = staticmethod(lambda device="cpu": torch.Generator())
        randn = staticmethod(
            lambda *size, device="cpu", **more: (
                Away(torch.randn(*size, **more)) if device == DEVICE else torch.randn(*size, **more)
            )
        )

        def __getattr__(self, name):
            return getattr(torch, name)

    density_ratio.torch = HostRandomness()


class SecondAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def every_kind(count=1):
    x, targets = tiny_data(48)
    named = {
        "classes": (mw.Classification(3, class_weights=[1, 2, 3]), targets["a"]),
        "rare": (mw.Binary(class_weights="balanced"), targets["b"]),
        "labels": (mw.MultiLabel(3), x > 0),
        "sizes": (mw.Regression(size=3), 100 * x),
    }
    for index in range(count):
        named |= {
            f"yes{index}": (mw.Binary(), targets["b"].roll(index)),
            f"mass{index}": (mw.Regression(), x[:, 0] + index),
        }
    return x, {name: task for name, (task, _) in named.items()}, {name: y for name, (_, y) in named.items()}


def maps():
    x = torch.randn(18, 3, 3, generator=torch.Generator().manual_seed(0))
    tasks = {"tag": mw.Segmentation(3), "value": mw.DenseRegression()}
    return x, tasks, {"tag": x.argmax(2), "value": x[..., 0]}


CASES = {
    # With the two below, these have every estimator and weight rule that computes anything.
    **{method: (method, every_kind, {}) for method in ("mwgrad_nn", "mt_sgd", "moo_svgd")},
    "stacked": (
        "mwgrad_blob",
        partial(every_kind, 3),
        {
            "trunk": partial(mw.MLP, 3, 4),
            "backbone": tiny_backbone,
            "gram_space": "features",
            "normalize_gradients": True,
        },
    ),
    "adapters": ("mwgrad_blob", every_kind, {"backbone": tiny_backbone, "adapters": mw.LoRA(2, init_scale=1)}),
    "dense": ("mwgrad_svgd", maps, {"trunk": lambda: nn.Linear(3, 4)}),
}


def run(case, on_device):
    """The predictions and the figures, and the waits in each training step."""
    method, data, arguments = CASES[case]
    x, tasks, targets = data()
    model, per_step = tiny_model(method, tasks=tasks, update_weights_every=100, **arguments), []
    counter = LambdaCallback(
        on_train_batch_start=lambda *_: waits.clear(), on_train_batch_end=lambda *_: per_step.append(list(waits))
    )
    where = {"strategy": SingleDeviceStrategy(DEVICE, SecondAccelerator()), "accelerator": "auto"} if on_device else {}
    trainer = quiet_trainer(
        max_epochs=2, log_every_n_steps=6, inference_mode=False, check_val_every_n_epoch=2, callbacks=[counter], **where
    )
    batches = loader(x, targets, len(x) // 3)
    trainer.fit(model, batches, batches)
    name = next(iter(tasks))
    (answers, *_), figures = trainer.predict(model, batches), model.report["tasks"]
    if on_device:
        model.to(DEVICE)
    sets = model.intervals(x.to(model.device), 0.5)[name].cpu()
    return {
        "mean": answers[name].mean.tolist(),
        "nll": [of_task["nll"] for of_task in figures.values()],
        "sets": sets.float().mean().item(),
    }, per_step


def run_networks(on_device):
    model = problems.model(optimizer=None, parameter_groups={"*.bias": {"lr_factor": 2}})
    where = {"strategy": SingleDeviceStrategy(DEVICE, SecondAccelerator()), "accelerator": "auto"} if on_device else {}
    quiet_trainer(**where).fit(model, problems.batches(), problems.batches())
    return {"outputs": model(problems.POINTS).tolist(), "losses": model.report["tasks"]}


def moved_program():
    x, _ = tiny_data(4)
    model = tiny_model(tasks={"a": mw.Classification(3), "b": mw.Binary(), "c": mw.Binary()})
    model.ensemble.encoder = mw.TableEncoder.of(Schema((Number("x"), Category("y", ("no", "yes")))))
    expected = model(x[:, :2])["b"].tolist()
    return expected, traced(model.ensemble, x[:, :2]).module().to(DEVICE)(x[:, :2].to(DEVICE))["b"]["mean"].tolist()


if __name__ == "__main__":
    install()
    results = {case: [run(case, on_device) for on_device in (False, True)] for case in CASES}
    with open(sys.argv[1], "w") as file:
        json.dump(results | {"program": moved_program(), "networks": list(map(run_networks, (False, True)))}, file)
