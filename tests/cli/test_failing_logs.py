"""A log that cannot be written ends a run in one line, and its last checkpoint resumes."""

import errno
import os
import sys
from pathlib import Path

import pytest
from lightning.pytorch import Callback
from tensorboard.compat.tensorflow_stub.io import gfile

from tests.helpers import ROOT, TINY, assert_same_state, checkpoint, newest_run, train
from tests.processes import ForkedPython, forked_python

FLAGS = ["--trainer.callbacks", f"{__name__}.FillDisk", "--trainer.log_every_n_steps", 1]


class FillDisk(Callback):
    """Only in a process of its own, whose environment asks for it."""

    def on_train_batch_end(self, trainer, *_):
        def full(*_):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        if "FILL_DISK" in os.environ and trainer.global_step == 7:
            gfile.LocalFileSystem.append = full


def test_a_full_disk_under_the_events():
    done = forked_python(ROOT / "train.py", *TINY, *FLAGS, env={"FILL_DISK": "1"}, check=False)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: ")
    assert "No space left on device. Free some space" in line
    assert checkpoint(newest_run())["global_step"] == 6
    assert_same_state(checkpoint(train(*FLAGS, "--ckpt_path", "last")), checkpoint(train(*FLAGS, root="whole")))


@pytest.mark.parametrize("logger", ["TensorBoardLogger", "CSVLogger"])
def test_the_logs_folder_cannot_be_made(logger, capsys):
    Path("file").touch()
    with pytest.raises(SystemExit, match=r"^1$"):
        train("--trainer.logger", logger, "--trainer.logger.save_dir", "file/board")
    (line,) = capsys.readouterr().err.splitlines()
    assert str(Path("file/board")) in line


@pytest.mark.skipif(sys.platform == "win32", reason="its pipes fail with another errno")
def test_the_reader_of_the_output_goes_away():
    reading, writing = os.pipe()
    os.close(reading)
    with open("errors", "w") as errors:
        process = ForkedPython([sys.executable, ROOT / "train.py", *TINY], stdout=writing, stderr=errors)
    os.close(writing)
    assert process.wait() == 1
    assert Path("errors").read_text() == f"error: [Errno {errno.EPIPE}] {os.strerror(errno.EPIPE)}\n"
