"""Other processes for tests. They are forked from the test's, because a new Python takes seconds to import torch.

A test that depends on what is imported, or on a launcher's real start-up, uses `helpers.python` instead.
"""

import gc
import multiprocessing
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from pathlib import Path
from types import SimpleNamespace

import torch
from lightning.pytorch.strategies.launchers import subprocess_script

#: Seconds after which a process counts as hanging. It is generous, because the machine may be busy.
PATIENCE = 300


def fork(function, *arguments):
    gc.collect()  # a child that collected an onnxruntime session would wait for ever for its threads
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    process.start()
    return process


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}


def torchrun_environments(count=2):
    """The variables that torchrun gives each rank."""
    shared = {
        "TORCHELASTIC_RUN_ID": "none",
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
        "GROUP_RANK": "0",
    }
    shared |= loopback()
    return [{"RANK": str(rank), "LOCAL_RANK": str(rank)} | shared for rank in range(count)]


def on_ranks(function, count=2):
    """Call `function()` on so many CPU ranks, and return all results. It trains with that many `devices`."""

    def run(environment, folder):
        os.environ.update(environment)
        torch.save(function(), Path(folder, environment["RANK"]))
        if torch.distributed.is_initialized():
            torch.distributed.barrier()

    with tempfile.TemporaryDirectory() as folder:
        ranks = [fork(run, environment, folder) for environment in torchrun_environments(count)]
        for rank in ranks:
            rank.join(PATIENCE)
            rank.kill()
        assert [rank.exitcode for rank in ranks] == [0] * count
        return [torch.load(Path(folder, str(rank)), weights_only=False) for rank in range(count)]


def forked_python(*arguments, check=True, env=None, cwd=None):
    """Like `helpers.python`, for a script or `-m MODULE`. The ranks that Lightning's `ddp` starts are forked too.

    It returns once every process that shares the script's output has ended.
    """
    (out, out_end), (err, err_end) = os.pipe(), os.pipe()
    process = ForkedPython([sys.executable, *arguments], os.environ | (env or {}), cwd, out_end, err_end, True)
    os.close(out_end)
    os.close(err_end)
    try:
        stdout, stderr = _read_to_the_end(out, err)
    except BaseException:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        process.wait()
    assert not check or process.returncode == 0, stdout[-1000:] + stderr[-3000:]
    return subprocess.CompletedProcess(arguments, process.returncode, stdout, stderr)


def forked_run(command, **options):
    """Stands in for `subprocess.run` where the package itself starts a Python."""
    return subprocess.CompletedProcess(command, ForkedPython(command, **options).wait())


class ForkedPython:
    """A small `subprocess.Popen` for a command that is this Python with a script or `-m MODULE`."""

    def __init__(self, args, env=None, cwd=None, stdout=1, stderr=2, is_group_leader=False):
        assert args[0] == sys.executable
        gc.collect()  # as in `fork`
        self.returncode, self.pid = None, os.fork()
        if self.pid:
            return
        code = 1
        try:
            if is_group_leader:
                os.setpgid(0, 0)
            _redirect_output(stdout, stderr)
            _run_script(args[1:], dict(env or os.environ), cwd)
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        except BaseException:
            traceback.print_exc()
        finally:
            try:
                sys.stdout.flush()
            finally:
                os._exit(code if isinstance(code, int) else 1)  # it must never return into pytest

    def wait(self, options=0):
        if self.returncode is None and (ended := os.waitpid(self.pid, options))[0]:
            self.returncode = os.waitstatus_to_exitcode(ended[1])
        return self.returncode

    def poll(self):
        return self.wait(os.WNOHANG)

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _redirect_output(stdout, stderr):
    for number, target in (1, stdout), (2, 1 if stderr == subprocess.STDOUT else stderr):
        os.dup2(target if isinstance(target, int) else target.fileno(), number)
    sys.stdout, sys.stderr = (open(number, "w", buffering=1, closefd=False) for number in (1, 2))  # noqa: SIM115


def _run_script(arguments, environment, cwd):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd or ".")
    subprocess_script.subprocess = SimpleNamespace(Popen=ForkedPython)
    # pytest turns warnings into errors and records the rest. A script prints them, as Python does by default.
    warnings.resetwarnings()
    warnings.simplefilter("ignore", DeprecationWarning)
    warnings.simplefilter("ignore", ResourceWarning)
    warnings.showwarning = lambda *warning: sys.stderr.write(warnings.formatwarning(*warning[:4]))
    threading.excepthook = threading.__excepthook__  # pytest would hide the traceback of a thread
    sys.argv = [str(argument) for argument in arguments]
    if sys.argv[0] == "-m":
        del sys.argv[0]
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")


def _read_to_the_end(*pipes):
    read, still_open, deadline = dict.fromkeys(pipes, b""), set(pipes), time.monotonic() + PATIENCE
    while still_open:
        ready, _, _ = select.select(still_open, [], [], max(deadline - time.monotonic(), 0))
        assert ready, f"a process hangs, after printing {list(read.values())}"
        for pipe in ready:
            read[pipe] += (more := os.read(pipe, 2**16))
            if not more:
                still_open.remove(pipe)
                os.close(pipe)
    return [output.decode() for output in read.values()]
