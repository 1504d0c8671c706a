"""Pretend SLURM jobs, and ranks as a launcher starts them."""

import os
import signal
import sys
from pathlib import Path

from tests.helpers import mwgrad
from tests.processes import PATIENCE, fork, loopback, torchrun_environments


def slurm(job, rank=0, ranks=1, restarts=0):
    """The variables that srun sets. `job` is an id, or ARRAY_TASK."""
    array, _, task = job.partition("_")
    names = {"JOB_ID": array, "JOB_NAME": "train", "NTASKS": ranks, "NTASKS_PER_NODE": ranks, "NODEID": 0}
    names |= {"PROCID": rank, "LOCALID": rank, "RESTART_COUNT": restarts}
    names |= {"ARRAY_JOB_ID": array, "ARRAY_TASK_ID": task} if task else {}
    return {f"SLURM_{name}": str(value) for name, value in names.items()}


def ranks(launcher, **extra):
    """The environments of two ranks, as srun or torchrun starts them."""
    if launcher == "srun":
        extra |= loopback()
        return [slurm("5", rank, 2) | extra for rank in range(2)]
    return [environment | extra for environment in torchrun_environments()]


def forked(arguments, *environments, wait_for=None):
    """Run `mwgrad` once per environment, each in its own process group. Returns the exit codes and all output."""

    def run(environment):
        os.setpgid(0, 0)
        os.environ.pop("PL_GLOBAL_SEED", None)
        os.environ.update(environment)
        with Path("output").open("a", buffering=1) as sys.stdout:
            sys.stderr = sys.stdout
            os.dup2(sys.stdout.fileno(), 2)
            try:
                mwgrad(*arguments)
            finally:
                sys.stdout = sys.stderr = sys.__stderr__

    Path("output").write_text("")
    processes = [fork(run, environment) for environment in environments]
    for process in processes[:wait_for]:
        process.join(PATIENCE)
    codes = [process.exitcode for process in processes]
    for process in processes:
        if process.is_alive():
            os.killpg(process.pid, signal.SIGKILL)
            process.join()
    return codes, Path("output").read_text()
