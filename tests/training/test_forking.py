"""Work that would start CUDA runs in children."""

import os

import pytest
import torch

from mtl_mwgrad.training.forking import in_children
from tests.processes import PATIENCE, fork


@pytest.fixture(autouse=True)
def _with_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)


def test_each_job_has_a_process_until_cuda_has_started(monkeypatch):
    assert len({os.getpid(), *in_children(os.getpid, os.getpid)}) == 3
    assert in_children(lambda: os.environ["CUDA_VISIBLE_DEVICES"], hides_gpus=True) == [""]
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    assert in_children(os.getpid) == [os.getpid()]


def test_bad_input_is_reported_by_the_child_and_a_running_driver_leaves_the_job_here():
    parent = os.getpid()

    def fail(kind):
        if os.getpid() != parent:
            raise kind("in the child")
        return "here"

    with pytest.raises(ValueError, match="in the child"):
        in_children(lambda: fail(ValueError))
    assert in_children(lambda: fail(RuntimeError)) == ["here"]


def test_a_child_computes_on_several_threads_after_its_parent_has():
    def twice():
        torch.set_num_threads(2)
        total = lambda: float(torch.ones(2**20).exp().sum())  # noqa: E731
        assert [total()] == in_children(total)

    (process := fork(twice)).join(PATIENCE)
    process.kill()
    assert process.exitcode == 0
