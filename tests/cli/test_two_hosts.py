"""The strategy `particles` on two hosts, which are network namespaces joined by a virtual cable."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from torch.testing import assert_close

from tests.helpers import ROOT, TINY, checkpoint, newest_run, train
from tests.processes import PATIENCE

ADDRESSES = ["192.0.2.1", "192.0.2.2"]
FLAGS = ["--model.num_particles", "3", "--model.optimizer", "SGD", "--trainer.precision", "64"]


def ip(*words, check=True):
    return subprocess.run(["ip", *words], check=check, capture_output=True)


@pytest.fixture
def hosts():
    names = [f"mwgrad-{os.getpid()}-{index}" for index in range(2)]
    for name in names:
        if not shutil.which("ip") or ip("netns", "add", name, check=False).returncode:
            pytest.skip("making a network namespace needs iproute2 and the right to use it")
    ip("-n", names[0], "link", "add", "cable", "type", "veth", "peer", "name", "cable", "netns", names[1])
    for name, address in zip(names, ADDRESSES, strict=True):
        ip("-n", name, "address", "add", f"{address}/24", "dev", "cable")
        ip("-n", name, "link", "set", "cable", "up")
        ip("-n", name, "link", "set", "lo", "up")
    yield names
    for name in names:
        ip("netns", "delete", name)


def test_two_hosts_give_the_run_of_one_process(hosts):
    command = [sys.executable, ROOT / "train.py", *TINY, *FLAGS, "--data.batch_size", "8"]
    command += ["--trainer.strategy", "particles", "--trainer.num_nodes", "2", "--trainer.devices", "1"]
    network = {"MASTER_ADDR": ADDRESSES[0], "MASTER_PORT": "29500", "GLOO_SOCKET_IFNAME": "cable"}
    processes = []
    for rank, host in enumerate(hosts):
        Path(host).mkdir()  # the hosts share no folder
        environment = os.environ | network | {"NODE_RANK": str(rank), "PYTHONPATH": str(ROOT)}
        processes.append(subprocess.Popen(["ip", "netns", "exec", host, *command], env=environment, cwd=host))
    try:
        assert [process.wait(PATIENCE) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()

    runs = [newest_run(f"{hosts[0]}/runs"), train(*FLAGS)]
    assert_close(*(checkpoint(folder)["state_dict"] for folder in runs), rtol=0, atol=1e-9)
    assert_close(*(json.loads((folder / "metrics.json").read_text())["tasks"] for folder in runs), rtol=0, atol=1e-6)
