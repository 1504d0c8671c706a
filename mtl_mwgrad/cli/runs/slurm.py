"""SLURM: which run belongs to this job, and putting the job back in the queue."""

import json
import os
import signal
import subprocess
import threading
from pathlib import Path

from lightning.pytorch import Trainer

from mtl_mwgrad.files import write_text
from mtl_mwgrad.hashing import text_digest
from mtl_mwgrad.training import lightning_internals
from mtl_mwgrad.training.callbacks.signals import requeue_signal

#: This file in a run's folder names the job that last trained it, and a digest of that job's command.
_MARK = "slurm_job.txt"


def job() -> str | None:
    """This job's id as `scontrol` takes it, or None outside SLURM. It stays the same when the job is requeued."""
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def is_requeued() -> bool:
    return job() is not None and os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")


def digest(command: object) -> str:
    """A short hash of a command's settings."""
    return text_digest(json.dumps(command, sort_keys=True, default=str), 16)


def mark(folder: Path, command: str) -> None:
    """Record in a run's folder that this job trains it, by the command with the digest `command`."""
    if job() is not None:
        write_text(folder / _MARK, f"{job()} {command}\n")


def belongs_to_job(folder: Path, command: str = "") -> bool:
    """Whether this job trained `folder` before it was requeued. If a digest `command` is given, it must match too."""
    path = folder / _MARK
    return is_requeued() and path.is_file() and path.read_text(errors="replace").startswith(f"{job()} {command}")


def own_run(root: Path, command: str) -> Path | None:
    """The newest run under `root` that this job trained by the command with the digest `command`."""
    marks = [path for path in root.glob(f"*/version_*/{_MARK}") if belongs_to_job(path.parent, command)]
    return max(marks, key=lambda path: path.stat().st_mtime_ns).parent if marks else None


def requeue() -> None:
    command = ["scontrol", "requeue", str(job())]
    try:
        subprocess.run(command, capture_output=True, text=True, errors="replace", check=True)
    except subprocess.CalledProcessError as error:
        raise _not_requeued(command, error.stderr.strip() or f"exit code {error.returncode}") from None
    except OSError as error:
        raise _not_requeued(command, str(error.strerror)) from None


def _not_requeued(command: list[str], problem: str) -> OSError:
    return OSError(
        f"The checkpoint is written, but `{' '.join(command)}` failed: {problem}. Submit the job again with "
        "`--ckpt_path last`, and with `#SBATCH --requeue`."
    )


def disable_lightnings_requeueing(trainer: Trainer) -> None:
    """Lightning would write `hpc_ckpt_N.ckpt` into the root that all runs share, where any later job loads it."""
    lightning_internals.ignore_hpc_checkpoints(trainer)
    number = requeue_signal(trainer)
    if number is not None and threading.current_thread() is threading.main_thread():
        # Lightning sets no handler for a signal that has one. RunCheckpoints replaces this one when training starts.
        signal.signal(number, signal.SIG_IGN)
