"""Pretend SLURM jobs and other processes, forked so that none has to import torch again."""

import multiprocessing
import os
import signal
import socket
import sys
from pathlib import Path

from tests.helpers import mwgrad


def slurm(job, rank=0, ranks=1, restarts=0):
    """The variables that srun sets. `job` is an id, or ARRAY_TASK."""
    array, _, task = job.partition("_")
    names = {"JOB_ID": array, "JOB_NAME": "train", "NTASKS": ranks, "NTASKS_PER_NODE": ranks, "NODEID": 0}
    names |= {"PROCID": rank, "LOCALID": rank, "RESTART_COUNT": restarts}
    names |= {"ARRAY_JOB_ID": array, "ARRAY_TASK_ID": task} if task else {}
    return {f"SLURM_{name}": str(value) for name, value in names.items()}


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}


def ranks(launcher, **extra):
    """The environments of two ranks, as srun or torchrun starts them."""
    extra |= loopback()
    if launcher == "srun":
        return [slurm("5", rank, 2) | extra for rank in range(2)]
    extra |= {"TORCHELASTIC_RUN_ID": "none", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "GROUP_RANK": "0"}
    return [{"RANK": str(rank), "LOCAL_RANK": str(rank)} | extra for rank in range(2)]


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
    processes = [multiprocessing.get_context("fork").Process(target=run, args=[each]) for each in environments]
    for process in processes:
        process.start()
    for process in processes[:wait_for]:
        process.join(60)
    codes = [process.exitcode for process in processes]
    for process in processes:
        if process.is_alive():
            os.killpg(process.pid, signal.SIGKILL)
            process.join()
    return codes, Path("output").read_text()
