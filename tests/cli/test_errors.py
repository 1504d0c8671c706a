"""An error from another process is shown as it would be from this one."""

from functools import partial

import pytest
import torch.multiprocessing
from torch.utils.data import DataLoader

from mtl_mwgrad.cli.errors import one_line
from mtl_mwgrad.tables.columns.photo_files import UnreadablePhoto


def directly(error, *_):
    try:
        raise KeyError("an earlier error")
    except KeyError as earlier:
        raise error from earlier


def in_a_worker(error, *_):
    next(iter(DataLoader([0], num_workers=1, collate_fn=partial(directly, error), multiprocessing_context="fork")))


def in_a_rank(error, how=directly):
    torch.multiprocessing.start_processes(partial(how, error), start_method="fork")


@pytest.mark.parametrize(
    "route", [in_a_worker, in_a_rank, partial(in_a_rank, how=in_a_worker)], ids=["worker", "rank", "rank's worker"]
)
@pytest.mark.parametrize(
    ("error", "is_bad_input"),
    [
        (UnreadablePhoto("7.png: it is no image."), True),
        (PermissionError(13, "Permission denied", "7.png"), True),
        (UnicodeDecodeError("utf-8", b"\xff", 0, 1, "invalid start byte"), True),  # torch relays it as a RuntimeError
        (IndexError("ValueError: a bug"), False),
    ],
    ids=lambda value: type(value).__name__,
)
def test_bad_input_is_one_line_and_a_bug_keeps_its_traceback(route, error, is_bad_input):
    with pytest.raises(Exception, match="Traceback") as relayed:
        route(error)
    assert one_line(relayed.value) == (str(error) if is_bad_input else None)
