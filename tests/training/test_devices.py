"""`pytest -m gpu` checks a real accelerator. Without one, `second_device.py` stands in for it."""

import json
from functools import partial

import pytest
import torch
from torch.testing import assert_close
from torch.utils import backend_registration

from mtl_mwgrad.training.hardware import has_gpu
from tests.helpers import loader, python, quiet_trainer, tiny_data, tiny_model
from tests.training import on_a_gpu

CASES = ["mwgrad_nn", "mt_sgd", "moo_svgd", "stacked", "adapters", "dense"]
CHECKS = [check.__name__ for check in on_a_gpu.CHECKS]


def require_pretend_device():
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot register a device from Python")


@pytest.mark.gpu
@pytest.mark.parametrize("check", CHECKS)
def test_on_a_real_gpu(check):
    if not has_gpu():
        pytest.skip("there is no GPU")
    done = python("-m", on_a_gpu.__name__, "cuda" if torch.cuda.is_available() else "mps", check, check=False)
    if done.returncode == on_a_gpu.TOO_FEW:
        pytest.skip("it needs two GPUs")
    assert done.returncode == 0, done.stderr[-3000:]


def test_the_checks_for_a_real_gpu_pass_on_the_pretend_one():
    require_pretend_device()
    python("-m", on_a_gpu.__name__, "second", *CHECKS)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    require_pretend_device()
    folder = tmp_path_factory.mktemp("device")
    python("-m", "tests.training.second_device", "runs.json", cwd=folder)
    return json.loads((folder / "runs.json").read_text())


@pytest.mark.parametrize("case", CASES)
def test_it_trains_validates_and_predicts_as_on_the_host(runs, case):
    (on_host, _), (on_device, _) = runs[case]
    assert_close(on_device, on_host, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("case", CASES[:-1])
def test_a_plain_step_never_waits_and_a_logged_one_twice(runs, case):
    """Once to check that the losses so far are finite, and once for all its figures."""
    _, (_, waits) = runs[case]
    assert [len(step) for step in waits[-2:]] == [0, 2], waits[-2:]
    assert len(waits[1]) > 1  # while the targets are measured


def test_a_particle_module_trains_and_validates_as_on_the_host(runs):
    assert_close(*runs["networks"], rtol=1e-3, atol=1e-3)


def test_an_exported_program_moves_to_it(runs):
    assert_close(*runs["program"])


@pytest.mark.parametrize("is_new", [False, True], ids=["older switches", "newer switches"])
def test_scoring_turns_tf32_off_and_back_on(is_new, request):
    cudnn, seen = torch.backends.cudnn, []
    if is_new and not hasattr(cudnn, "conv"):
        pytest.skip("this torch has only the older switches")
    switch = (torch.backends.cuda.matmul, "fp32_precision") if is_new else (torch.backends.cuda.matmul, "allow_tf32")
    request.addfinalizer(partial(torch.set_float32_matmul_precision, "highest"))  # it resets both kinds of switch
    setattr(*switch, "tf32" if is_new else True)
    model, batches = tiny_model(), loader(*tiny_data(8))
    model.ensemble.trunks[0].register_forward_hook(
        lambda *_: seen.append((getattr(*switch), is_new or cudnn.allow_tf32))
    )
    quiet_trainer(max_epochs=2).fit(model, batches, batches)
    assert seen == ([("tf32", True), ("ieee", True)] if is_new else [(True, True), (False, False)]) * 2
