import gc
import logging
import os
import re
import threading
import warnings

import pytest
from hypothesis import settings

# Tests run side by side, a core each, and need no network. The processes that they start inherit both settings.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

#: These start processes, export or train for seconds. They are marked slow, and run first so that the workers end on
#: short files and finish together.
SLOW = (
    "tests/checkpoints/test_trust",
    "tests/cli/",
    *(f"tests/test_{name}" for name in ("docs", "package")),
    *(f"tests/models/test_{name}" for name in ("adapters", "structures")),
    "tests/pretrained/",
    *(f"tests/sampling/test_{name}" for name in ("bounded", "sampler", "synthetic")),
    *(f"tests/tables/{name}" for name in ("recipes/", "test_estimators", "test_text_and_photos")),
    "tests/tasks/test_dense",
    *(
        f"tests/training/test_{name}"
        for name in ("devices", "front", "lightning.py", "particle_strategy", "ranks", "sharding", "streams")
    ),
)


def pytest_configure(config):
    # Beside a GPU, any backward pass starts CUDA, and a process that is forked after that cannot run one.
    if not re.fullmatch(r"gpu( and .*)?", config.option.markexpr.strip()):
        os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
    gc.set_threshold(50_000)  # at the default of 700 new objects, collecting takes a noticeable share of the time


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by the marks
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(SLOW))
    for item in (item for item in items if item.nodeid.startswith(SLOW)):
        item.add_marker(pytest.mark.slow)


def pytest_collection_finish(session):
    """Only the workers get here. Importing torch any earlier would make them wait while xdist's controller does."""
    import torch

    for category in (
        "lightning.fabric.utilities.warnings.PossibleUserWarning",  # advice that does not apply to tiny runs
        "jsonargparse._deprecated.JsonargparseDeprecationWarning",  # the command line silences it too
    ):
        session.config.addinivalue_line("filterwarnings", f"ignore::{category}")

    # Autograd counts the devices at its first pass. After torch.compile or torch.export it would find their pretend
    # GPU and start a thread for it, and then no forked process could run a backward pass.
    torch.ones((), requires_grad=True).backward()
    gc.freeze()  # each full collection would otherwise walk all of torch


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Each test has its own folder and seed, and Lightning's global settings do not outlive it."""
    import torch
    from lightning.pytorch.utilities import rank_zero_only

    environment = dict(os.environ)
    monkeypatch.chdir(tmp_path)
    # A command sets these for its whole process.
    logger = logging.getLogger("mtl_mwgrad")
    monkeypatch.setattr(logger, "handlers", list(logger.handlers))
    monkeypatch.setattr(threading, "excepthook", threading.excepthook)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    os.environ.pop("MWGRAD_DATA", None)
    os.environ.pop("PL_GLOBAL_SEED", None)
    torch.manual_seed(0)
    yield
    os.environ.clear()
    os.environ.update(environment)
    torch.use_deterministic_algorithms(False)
    rank_zero_only.rank = 0
    logger.setLevel(logging.NOTSET)
