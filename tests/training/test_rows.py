"""Rows count as rows, where an item holds several and where the tasks differ in theirs."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import quiet_trainer, whole_batches
from tests.processes import forked_python
from tests.training import rows_on_ranks


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    launch = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    launch += ["--start-method=fork", "--run-path"]
    forked_python("-m", "torch.distributed.run", *launch, rows_on_ranks.__file__, folder, cwd=folder)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.slow
@pytest.mark.parametrize("case", rows_on_ranks.LOADERS)
def test_two_ranks_score_the_rows_that_one_does(ranks, case):
    alone = rows_on_ranks.run(case, ranks=1)[1]
    for of_rank in ranks:
        assert_close(of_rank[case], alone, rtol=1e-4, atol=1e-5)


class Graphs(nn.Module):
    """Every five nodes are a graph."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 4)

    def forward(self, nodes):
        hidden = self.layer(nodes)
        return {"node": hidden, "graph": hidden.unflatten(0, (-1, 5)).sum(1)}


def graph_batch(graphs):
    nodes = torch.randn(5 * graphs, 3)
    return nodes, {"node": nodes[:, 0], "graph": torch.ones(graphs)}


def model_of(tasks, **arguments):
    return mw.MWGraDModule(Graphs, tasks, 4, num_particles=2, **arguments)


@pytest.mark.parametrize("order", [("node", "graph"), ("graph", "node")])
def test_a_further_loss_sees_and_counts_the_rows_that_it_reads(order):
    def rows_of(name):
        return lambda outputs, _: outputs[name].sum() * 0 + len(outputs[name])

    kinds = {"node": mw.Regression(), "graph": mw.Binary()}
    model = model_of(
        {name: kinds[name] for name in order}, losses={"nodes": rows_of("node"), "graphs": rows_of("graph")}
    )
    batches = whole_batches(graph_batch(1), graph_batch(3))
    quiet_trainer().fit(model, batches, batches)
    assert model.report["examples"] == 4
    assert model.report["tasks"]["nodes"] == {"loss": (5 * 5 + 15 * 15) / 20, "labels": 20}
    assert model.report["tasks"]["graphs"] == {"loss": (1 * 1 + 3 * 3) / 4, "labels": 4}


def test_like_tasks_with_other_rows_are_refused_with_a_cure_that_works():
    batch = graph_batch(2)
    model = model_of({"node": mw.Regression(), "graph": mw.Regression()})
    for use in (partial(model.predict, batch[0]), partial(quiet_trainer().fit, model, whole_batches(batch))):
        with pytest.raises(ValueError, match=r"'node' has 10, 'graph' has 2\. If that is meant, give each a head"):
            use()
    model = model_of(dict.fromkeys(("node", "graph"), mw.Regression(head=lambda width: nn.Linear(width, 1))))
    quiet_trainer().fit(model, whole_batches(batch), whole_batches(batch))
    assert [own["labels"] for own in model.report["tasks"].values()] == [10, 2]


@pytest.mark.parametrize("count", [2, 10])
def test_row_weights_are_refused_where_the_tasks_differ_in_their_rows(count):
    model = model_of({"node": mw.Regression(), "graph": mw.Binary()})
    with pytest.raises(ValueError, match="weights, and the tasks differ in their rows"):
        quiet_trainer().fit(model, whole_batches((*graph_batch(2), torch.ones(count))))
