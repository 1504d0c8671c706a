import os
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest

import mtl_mwgrad as mw
from tests.helpers import checkpoint, mwgrad, newest_run

RANDOM = np.random.default_rng(0)
ARRAYS = tuple(
    array
    for size in (24, 8)
    for array in (RANDOM.integers(256, size=(size, 36, 36), dtype=np.uint8), RANDOM.integers(10, size=(size, 2)))
)


def python_2_pickle(arrays):
    """As Python 2 wrote it: bytes are plain strings, and NumPy's module is numpy.core."""

    def string(data):
        return b"T" + struct.pack("<I", len(data)) + data

    def one(array):
        shape = b"(" + b"".join(b"I%d\n" % size for size in array.shape) + b"t"
        dtype = b"cnumpy\ndtype\n(" + string(array.dtype.str[1:].encode()) + b"I0\nI1\ntR(I3\nS'<'\nNNNI-1\nI-1\nI0\ntb"
        start = b"cnumpy.core.multiarray\n_reconstruct\n(cnumpy\nndarray\n(I0\ntS'b'\ntR"
        return start + b"(I1\n" + shape + dtype + b"I00\n" + string(array.tobytes()) + b"tb"

    return b"(" + b"".join(map(one, arrays)) + b"t."


def opened(data):
    Path("multi.pickle").write_bytes(data)
    return mw.PublishedOverlays("multi.pickle")


@pytest.mark.parametrize(
    "data",
    [
        *(pickle.dumps(ARRAYS, protocol) for protocol in (0, 2, 4, 5)),
        python_2_pickle(ARRAYS),
        pickle.dumps([np.asfortranarray(array.astype(">f4")) for array in ARRAYS]),
    ],
    ids=["0", "2", "4", "5", "python 2", "big-endian floats"],
)
def test_every_way_of_pickling_gives_the_arrays(data):
    module = opened(data)
    test = module.dataset("test")
    assert np.array_equal(test.inputs[:, 0], ARRAYS[2])
    assert np.array_equal(test.targets["bottom_right"], ARRAYS[3][:, 1])
    assert (len(module.dataset("train")), len(module.dataset("val"))) == (22, 2)


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((*ARRAYS[:3], MakesAFolder()), "mkdir, which was not loaded"),
        ((*ARRAYS[:3], np.array([None])), "instead of numbers"),
        ({"train": ARRAYS[0]}, "holds something else"),
        (ARRAYS[:2], "holds 2 arrays"),
        ((ARRAYS[0][:, :28], *ARRAYS[1:]), "must have shape"),
        ((ARRAYS[0] / 255, *ARRAYS[1:]), r"0\.\.255"),
        ((*ARRAYS[:3], ARRAYS[3] + 5), "0 to 9"),
    ],
)
def test_anything_else_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        opened(pickle.dumps(content)).prepare_data()
    assert not Path("unpickled").exists()


def test_it_trains_from_the_command_line():
    opened(pickle.dumps(ARRAYS))
    mwgrad("train", "--data", "PublishedOverlays", "--data.path", "multi.pickle", "--trainer.max_epochs", 1)
    assert checkpoint(newest_run())["global_step"] == 1
