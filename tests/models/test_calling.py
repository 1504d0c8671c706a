"""Networks as they come: half precision, padding, checkpointing, in-place layers, keyword inputs."""

import warnings
from collections import UserDict
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import mtl_mwgrad as mw
from tests.helpers import flat, loader, quiet_trainer, tiny_backbone, tiny_data, tiny_model, tiny_trunk, whole_batches


def fitted(model, batches=None, **flags):
    quiet_trainer(**flags).fit(model, loader(*tiny_data()) if batches is None else whole_batches(*batches))
    return model


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("trunk", [tiny_trunk, partial(mw.MLP, 3, 4)], ids=["looped", "stacked"])
def test_a_frozen_half_precision_backbone_stays_so_and_acts_like_float32(trunk, dtype):
    def backbone(to):
        return tiny_backbone().to(dtype).to(to).requires_grad_(False)

    half, full = (fitted(tiny_model(trunk=trunk, backbone=partial(backbone, to))) for to in (dtype, torch.float32))
    assert flat(half.backbone).dtype == dtype
    assert_close(half(tiny_data()[0]), full(tiny_data()[0]), rtol=0, atol=0.02)


@pytest.mark.parametrize(("role", "make"), [("backbone", tiny_backbone), ("trunk", tiny_trunk)])
def test_half_precision_weights_train_in_float32(role, make):
    half = tiny_model(**{role: lambda: make().half()}, optimizer=torch.optim.Adam)
    full = tiny_model(**{role: lambda: make().half().float()}, optimizer=torch.optim.Adam)
    assert torch.equal(flat(fitted(half)), flat(fitted(full)))


def test_a_converted_network_may_still_cast_its_inputs():
    class Casting(nn.Sequential):
        def forward(self, inputs):
            return super().forward(inputs.bfloat16())

    model = tiny_model(trunk=lambda: Casting(nn.Linear(3, 4)).bfloat16())
    before = flat(model.ensemble.trunks)
    assert (flat(fitted(model).ensemble.trunks) != before).all()


class Tokens(nn.Module):
    """Called like a Hugging Face model."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(9, 4)

    def forward(self, input_ids, attention_mask=None):
        return {"last_hidden_state": self.embedding(input_ids)}


class MeanHead(nn.Linear):
    def forward(self, tokens):
        return super().forward(tokens.mean(1))


def texts(length, dtype=torch.long):
    """Eight texts of 2 to 5 tokens, padded to `length`."""
    generator = torch.Generator().manual_seed(0)
    ids = torch.randint(1, 9, (8, 5), generator=generator) * (torch.arange(5) < torch.arange(8)[:, None] % 4 + 2)
    ids = nn.functional.pad(ids, (0, length - 5))
    targets = {"kind": ids[:, 0] % 3, "level": ids[:, 1].float(), "custom": ids[:, 1] % 2}
    targets |= {"tag": (ids % 2).masked_fill(ids == 0, -100), "size": ids.float().masked_fill(ids == 0, torch.nan)}
    return UserDict(input_ids=ids.to(dtype), attention_mask=(ids > 0).to(dtype)), targets


TOKEN_TASKS = {
    "kind": mw.Classification(3),
    "level": mw.Regression(),
    "custom": mw.Classification(2, head=partial(MeanHead, out_features=2)),
    "tag": mw.Segmentation(2),
    "size": mw.DenseRegression(),
}


@pytest.mark.parametrize(
    "arguments",
    [
        {"trunk": Tokens, "gram_space": "features"},
        {"trunk": Tokens, "estimator": mw.SVGD()},
        {"backbone": Tokens, "trunk": partial(nn.Linear, 4, 4)},
        {"backbone": Tokens, "trunk": partial(mw.MLP, 4, 4), "tasks": {"kind": mw.Classification(3)}},
    ],
    ids=["gram at the features", "svgd", "backbone", "backbone and mlp"],
)
def test_padding_changes_neither_training_nor_predictions(arguments):
    short, long = (fitted(tiny_model(**{"tasks": TOKEN_TASKS} | arguments), [texts(length)] * 3) for length in (5, 12))
    assert_close(flat(short), flat(long))
    assert_close(short.weights, long.weights)
    assert_close(short(texts(5)[0])["kind"], short(texts(12)[0])["kind"])


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.uint16, torch.int32], ids=str)
def test_token_ids_may_have_any_integer_dtype(dtype):
    model = tiny_model(trunk=Tokens, tasks=TOKEN_TASKS)
    assert_close(model(texts(6, dtype)[0]), model(texts(6)[0]))


def test_a_hugging_face_model_with_a_checkpointed_adapter_trains_as_it_is():
    transformers = pytest.importorskip("transformers")
    config = transformers.BertConfig(
        vocab_size=9, hidden_size=4, num_hidden_layers=1, num_attention_heads=1, intermediate_size=4
    )

    def backbone():
        network = transformers.BertModel(config).requires_grad_(False)
        network.encoder.layer[0].output.dense.requires_grad_()
        network.gradient_checkpointing_enable({"use_reentrant": True})
        network.enable_input_require_grads()
        return network.bfloat16()

    model = tiny_model(trunk=nn.Identity, backbone=backbone, tasks=TOKEN_TASKS)
    before, batches = flat(model.backbone), [(transformers.BatchEncoding(dict(x)), y) for x, y in map(texts, (5, 9))]
    assert (flat(fitted(model, batches).backbone) != before).sum() == 20
    assert_close(*(model.predict(inputs)["kind"].mean for inputs, _ in batches))


class Adapted(nn.Module):
    def __init__(self, outputs, is_reentrant):
        super().__init__()
        self.stem, self.adapter = nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, outputs)
        self.is_reentrant = is_reentrant

    def forward(self, inputs):
        return checkpoint(self.adapter, self.stem(inputs).requires_grad_(), use_reentrant=self.is_reentrant)


@pytest.mark.parametrize("method", ["mwgrad_blob", "mwgrad_svgd", "moo_svgd"])
def test_reentrant_checkpointing_trains_like_the_other_kind(method):
    def trained(is_reentrant):
        networks = {"backbone": partial(Adapted, 3, is_reentrant), "trunk": partial(Adapted, 4, is_reentrant)}
        return flat(fitted(tiny_model(method, **networks), accumulate_grad_batches=2))

    assert_close(trained(True), trained(False))


@pytest.mark.parametrize("role", ["backbone", "trunk", "head", "regression head"])
def test_a_first_layer_may_work_in_place(role):
    def trained(inplace):
        def network(inputs, outputs):  # unlike ReLU, this layer shows if it is applied twice
            return nn.Sequential(nn.LeakyReLU(0.3, inplace), nn.Linear(inputs, outputs))

        arguments = {
            "backbone": {"backbone": partial(network, 3, 3)},
            "trunk": {"trunk": partial(network, 3, 4)},
            "head": {"tasks": {"a": mw.Classification(3, head=partial(network, outputs=3)), "b": mw.Binary()}},
            "regression head": {"tasks": {"a": mw.Regression(head=partial(network, outputs=1)), "b": mw.Binary()}},
        }[role]
        return flat(fitted(tiny_model(**arguments), [tiny_data(8)] * 2))

    assert_close(trained(True), trained(False))


class PartlyCut(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.cut, self.down, self.up = nn.Linear(inputs, inputs, False), nn.Linear(inputs, 2), nn.Linear(2, outputs)
        nn.init.zeros_(self.up.weight)  # as in LoRA, so `down` has no gradient in the first step

    def forward(self, inputs):
        return self.up(self.down(inputs + self.cut(inputs).detach()))


@pytest.mark.parametrize("space", ["outputs", "parameters"])
def test_parameters_without_a_gradient_are_named(space):
    networks = {"backbone": partial(PartlyCut, 3, 3), "trunk": partial(PartlyCut, 3, 4)}
    with pytest.warns(UserWarning, match=r"no gradient .* learning: backbone.cut.weight, trunk.cut.weight\. If"):
        fitted(tiny_model(**networks, kernel_space=space), max_epochs=2)


def test_a_head_without_a_gradient_is_named_unless_its_task_had_no_labels():
    x, targets = tiny_data(8)
    tasks = {name: mw.Classification(3, head=partial(PartlyCut, outputs=3)) for name in "ab"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(tiny_model(tasks=tasks), [(x, {"a": targets["a"]})] * 8)
    assert any("learning: heads['a'].cut.weight. If" in str(warning.message) for warning in caught)


class SharedSubclass(mw.SharedMLP):
    pass


@pytest.mark.parametrize("trunk", [partial(SharedSubclass, 3, 4), lambda: nn.Sequential(mw.SharedMLP(3, 4))])
def test_a_shared_mlp_that_cannot_share_says_so(trunk):
    with pytest.warns(UserWarning, match="do not share the matrices"):
        tiny_model(trunk=trunk)


def test_lightnings_to_onnx_gives_the_models_answers(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    tasks = {"a": mw.Classification(3), "b": mw.Classification(3)}
    model, x = tiny_model(tasks=tasks, num_particles=2).eval(), tiny_data(4)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the exporter's internals
        model.to_onnx(tmp_path / "model.onnx", x, input_names=["inputs"])
    outputs = runtime.InferenceSession(tmp_path / "model.onnx").run(None, {"inputs": x.numpy()})
    assert_close([torch.from_numpy(output) for output in outputs], list(model(x).values()))
