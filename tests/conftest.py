import gc
import os

import pytest
import torch
from hypothesis import settings

# Tests run side by side, a core each; the processes that they start inherit this.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # each full collection would otherwise walk all of torch


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Each test has its own folder and seed, and Lightning's global settings do not outlive it."""
    environment = dict(os.environ)
    monkeypatch.chdir(tmp_path)
    os.environ.pop("MWGRAD_DATA", None)
    os.environ.pop("PL_GLOBAL_SEED", None)
    torch.manual_seed(0)
    yield
    os.environ.clear()
    os.environ.update(environment)
    torch.use_deterministic_algorithms(False)
