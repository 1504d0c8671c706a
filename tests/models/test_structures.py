"""Inputs and features of any structure, and the mixtures of experts."""

from functools import partial

import onnxruntime
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.models.exporting import traced
from mtl_mwgrad.models.stacked import Stacked
from tests.helpers import (
    PLANTS,
    flat,
    loader,
    mwgrad,
    newest_run,
    quiet_trainer,
    saved,
    tiny_data,
    tiny_model,
    whole_batches,
)
from tests.step.test_plain_loops import ByTask, Decoder, Stages

X, TARGETS = tiny_data()
BINARY = {"a": mw.Classification(3), "b": mw.Classification(3)}
NETWORKS = {
    "structure": {
        "trunk": Stages,
        "tasks": {"a": mw.Regression(size=2, head=Decoder), "b": mw.Classification(2, head=Decoder)},
    },
    "by task": {"trunk": ByTask, "tasks": {"a": mw.Regression(size=2), "b": mw.Binary()}},
    "MMoE": {"trunk": partial(mw.MMoE, 3, 4, 3), "tasks": {"a": mw.Regression(size=2), "b": mw.Binary()}},
    "PLE": {"trunk": partial(mw.PLE, 3, 4), "tasks": {"a": mw.Regression(size=2), "b": mw.Binary(), "c": mw.Binary()}},
}
LABELS = {"a": X[:, :2], "b": TARGETS["b"], "c": 1 - TARGETS["b"]}


@pytest.mark.parametrize("gram_space", ["parameters", "features"])
@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_accumulated_batches_are_one_batch(network, gram_space):
    models = [tiny_model(**network, gram_space=gram_space, kernel_space="parameters") for _ in range(2)]
    for model, count in zip(models, (1, 2), strict=True):
        model.tasks["a"].set_scale(0.0, 1.0)
        model.tasks["a"].observe = lambda *_: None
        quiet_trainer(accumulate_grad_batches=count).fit(model, loader(X, LABELS, 16 // count))
    assert_close(*(model.weights for model in models))
    assert_close(*map(flat, models))


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_it_is_stored_exported_and_taken_apart(network):
    model, trainer = tiny_model(**network), quiet_trainer()
    trainer.fit(model, loader(X, LABELS), loader(X, LABELS))
    expected, command = model.predict(X), ["export", "--ckpt_path", saved(trainer), "--trust", "--input_shape", 3]
    mwgrad(*command)
    assert_close(torch.export.load("model.pt2").module()(X)["a"]["mean"], expected["a"].mean)
    mwgrad(*command, "--output", "model.onnx")
    (mean,) = onnxruntime.InferenceSession("model.onnx").run(["b/mean"], {"inputs": X.numpy()})
    assert_close(torch.tensor(mean), expected["b"].mean)
    reordered = mw.load("model.ckpt", trust=True, tasks=dict(reversed(network["tasks"].items())))
    assert_close(sum(reordered.particle(i)(X)["b"] for i in range(3)) / 3, expected["b"].mean)


class Pair(nn.Linear):
    def __init__(self):
        super().__init__(4, 4)

    def forward(self, first, second):
        return super().forward(torch.cat([first, second], 1))


def test_a_tuple_of_inputs_trains_predicts_and_exports():
    model, trainer, inputs = tiny_model(trunk=Pair), quiet_trainer(), (X, X[:, :1] ** 2)
    trainer.fit(model, whole_batches((inputs, TARGETS)))
    for batch in (inputs, (inputs, TARGETS)):
        assert_close(trainer.predict(model, whole_batches(batch))[0]["a"].mean, model(inputs)["a"])
    mwgrad("export", "--ckpt_path", saved(trainer), "--trust", "--input_shape", 3, "--input_shape", 1)
    assert_close(torch.export.load("model.pt2").module()(inputs)["a"]["mean"], model(inputs)["a"])


@pytest.mark.parametrize("trunk", [partial(nn.Linear, 3, 4), partial(mw.MLP, 3, 4), partial(mw.MMoE, 3, 4)])
def test_a_trunk_that_takes_no_tuple_is_told_how_to(trunk):
    with pytest.raises(TypeError, match=r"got a tuple as its one argument\. To unpack it"):
        tiny_model(trunk=trunk)((X, X))


@pytest.mark.parametrize("kind", [mw.Binary, mw.Regression])
def test_a_head_of_ones_own_takes_an_entry_of_any_width(kind):
    class Uneven(nn.Linear):
        def forward(self, x):
            return dict(zip("ab", super().forward(x).split([4, 6], 1), strict=True))

    model = tiny_model(trunk=partial(Uneven, 3, 10), tasks=BINARY | {"b": kind(head=lambda _: nn.Linear(6, 1))})
    before = flat(model.ensemble.heads[1])
    quiet_trainer().fit(model, loader(X, TARGETS))
    assert (flat(model.ensemble.heads[1]) != before).sum() >= 3 * 7
    with pytest.raises(ValueError, match=r"returned shape \(32, 6\)\. Correct feature_dim"):
        tiny_model(trunk=partial(Uneven, 3, 10))(X)


def test_features_with_the_tasks_in_front_of_the_rows_are_refused():
    class TasksFirst(nn.Linear):
        def forward(self, x):
            return super().forward(x).expand(2, -1, -1)

    with pytest.raises(ValueError, match=r"'a' has 8 rows of targets and 2 of outputs\. .* first axis"):
        quiet_trainer().fit(tiny_model(trunk=partial(TasksFirst, 3, 4)), loader(X, TARGETS))


def test_a_mixture_that_has_just_trained_can_be_traced():
    quiet_trainer().fit(model := tiny_model(**NETWORKS["MMoE"]), loader(X, LABELS))
    assert_close(traced(model.ensemble, X).module()(X)["b"]["mean"], model(X)["b"])


def test_a_default_head_refuses_a_structure():
    with pytest.raises(ValueError, match=r"returns a dict, and the task 'a' takes one tensor\. Give it a `head`"):
        tiny_model(trunk=Stages)(X)


def test_a_head_must_return_one_tensor():
    with pytest.raises(ValueError, match=r"'a' does not fit: A head must return one tensor, and gave a tuple\. Join"):
        tiny_model(tasks={"a": mw.Binary(head=lambda width: nn.GRU(width, 1))})(X)


def test_no_kernel_sees_the_padding_of_a_tasks_own_tokens():
    class ByTask(nn.Embedding):
        def forward(self, inputs):
            return dict.fromkeys("ab", super().forward(inputs["ids"]))

    inputs = {"ids": torch.tensor([[1, 2, 3]]), "attention_mask": torch.tensor([[1, 1, 0]])}
    features = tiny_model(trunk=partial(ByTask, 5, 4)).ensemble.features(inputs)
    assert features["a"] is features["b"]
    assert features["a"][0, 0].any(1).tolist() == [True, True, False]


@pytest.mark.parametrize("has_decoder_mask", [False, True])
def test_an_encoders_mask_does_not_touch_a_decoders_tokens(has_decoder_mask):
    class Decoding(nn.Embedding):
        def forward(self, inputs):
            return super().forward(inputs["decoder_input_ids"])

    model, ids = tiny_model(trunk=partial(Decoding, 5, 4)), torch.tensor([[1, 2, 3]])
    inputs = {"attention_mask": torch.tensor([[1, 0, 0]]), "decoder_input_ids": ids}
    inputs |= {"decoder_attention_mask": ids != 2} if has_decoder_mask else {}
    with torch.no_grad():
        assert model.ensemble.features(inputs)[0, 0].any(1).tolist() == [True, not has_decoder_mask, True]


def test_mmoe_and_ple_compute_what_their_papers_say():
    def expert(layers, index, x):
        return nn.functional.silu(x @ layers[0].weight[index].T + layers[0].bias.view(-1, 4)[index])

    def mixed(gates, index, x, outputs, columns):
        scores = x @ gates.weight[index].T + gates.bias.view(len(gates.weight), -1)[index]
        return sum(share[:, None] * own for share, own in zip(scores[:, columns].softmax(1).T, outputs, strict=True))

    trunk = mw.PLE(3, 4, shared_experts=1, task_experts=1, tower_depth=0, task_names=["b", "a"])
    (level,), gate = trunk.levels, trunk.make_branch(None)
    of_a, of_b, shared = (expert(level.experts, index, X) for index in range(3))
    stream = mixed(level.gates, 1, X, [of_b, shared], [1, 2])
    shared = expert(trunk.experts, 0, mixed(level.gates, 2, X, [of_a, of_b, shared], [0, 1, 2]))
    assert_close(gate(trunk(X)["b"]), mixed(gate.scores, 0, stream, [shared, expert(gate.experts, 0, stream)], [0, 1]))

    gate = (trunk := mw.MMoE(3, 4, 2, 1, 0)).make_branch(None)
    assert_close(gate(trunk(X)), mixed(gate.scores, 0, X, [expert(trunk.experts, i, X) for i in range(2)], [0, 1]))


def test_the_log_shows_how_each_task_uses_the_experts():
    model, trainer = tiny_model(trunk=partial(mw.MMoE, 3, 4, 3), tasks=BINARY), quiet_trainer(logger=CSVLogger("."))
    trainer.fit(model, loader(X, TARGETS))
    shares = torch.tensor([[trainer.logged_metrics[f"experts/{n}/expert_{i}"] for i in range(3)] for n in "ab"])
    assert_close(shares.sum(1), torch.ones(2))
    assert not torch.allclose(*shares)
    assert all(isinstance(part, Stacked) for part in (model.ensemble.trunks, *model.ensemble.heads))


@pytest.mark.parametrize("trunk", ["MMoE", "PLE"])
def test_they_serve_a_table(trunk):
    flags = [
        "--data",
        "TableDataModule",
        "--data.path",
        PLANTS,
        "--data.targets",
        "{height: regression, flowers: binary}",
    ]
    mwgrad("train", *flags, "--recipe", "plain", "--model.trunk", trunk, "--trainer.max_epochs", 30)
    model = mw.load(newest_run() / "checkpoints" / "best.ckpt")
    quiet_trainer().test(model, mw.TableDataModule(PLANTS, {"height": "regression", "flowers": "binary"}))
    assert model.report["tasks"]["height"]["r2"] > 0.5
