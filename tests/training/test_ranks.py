"""Two real CPU ranks on loopback, started by torchrun, against one process on the combined batch."""

import pytest
import torch
from torch.testing import assert_close

from tests.processes import forked_python
from tests.training import two_ranks

pytestmark = pytest.mark.parametrize("case", two_ranks.CASES)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    launch = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    launch += ["--start-method=fork", "--run-path"]  # so that no rank imports torch again
    forked_python("-m", "torch.distributed.run", *launch, two_ranks.__file__, folder, cwd=folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_the_ranks_stay_identical(ranks, case):
    assert_close(ranks[0][case]["state"], ranks[1][case]["state"], rtol=0, atol=0)


def test_two_ranks_equal_one_process(ranks, case):
    _, alone = two_ranks.run(case, ranks=1)
    assert_close(ranks[0][case]["state"], alone["state"], rtol=0, atol=1e-5)
    assert all(len(scores) > 10 for scores in alone["calibration"].values())
    assert alone["calibration"].keys() == alone["reports"][0]["tasks"].keys() - {"alike"}
    assert_close(ranks[0][case]["calibration"], alone["calibration"], rtol=1e-4, atol=1e-4)
    for shared, single, size in zip(ranks[0][case]["reports"], alone["reports"], (27, 31), strict=True):
        assert shared["examples"] == size
        assert_close(shared["tasks"], single["tasks"], rtol=1e-5, atol=1e-5)
