"""Low-rank adapters, against peft, against merged weights and against the method in plain loops."""

import logging
import pickle
from copy import deepcopy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import peft
import pytest
import timm
import torch
import transformers
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint as checkpointed

import mtl_mwgrad as mw
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.models import calling
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.factories import trainable
from mtl_mwgrad.step.ensemble.bare import BareStep
from mtl_mwgrad.step.position import Position
from tests.helpers import METHODS, flat, loader, mwgrad, quiet_trainer, saved, tiny_data, tiny_model, train
from tests.step import reference

X, TARGETS = tiny_data()
IDS = torch.randint(1, 20, (5, 5), generator=torch.Generator().manual_seed(0))  # as many rows as tokens, on purpose
TEXTS = {"input_ids": IDS, "attention_mask": (torch.arange(5) <= torch.arange(5)[:, None]).long()}
PHOTOS = torch.rand(3, 3, 32, 32, generator=torch.Generator().manual_seed(0))


def seeded(make, seed=0):
    """Stands for loading pretrained weights."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return make()


def dense(seed=0):
    return seeded(lambda: nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 4), nn.Tanh()), seed)


def bert(**settings):
    sizes = {"hidden_size": 8, "intermediate_size": 12, "num_hidden_layers": 3, "num_attention_heads": 2}
    return transformers.BertModel(transformers.BertConfig(vocab_size=20, initializer_range=0.3, **sizes, **settings))


def gpt2():
    sizes = {"vocab_size": 20, "n_embd": 8, "n_layer": 3, "n_head": 2}
    return transformers.GPT2Model(transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))


def t5():
    config = transformers.T5Config(vocab_size=20, d_model=8, d_kv=4, d_ff=8, num_layers=3, num_heads=2)
    return transformers.T5EncoderModel(config)


def llama():
    sizes = {"hidden_size": 8, "intermediate_size": 12, "num_hidden_layers": 3, "num_attention_heads": 2}
    return transformers.LlamaModel(transformers.LlamaConfig(vocab_size=20, num_key_value_heads=1, **sizes))


def opt():
    """It keeps its rates of dropout as plain numbers, and drops whole layers too."""
    sizes = {"hidden_size": 8, "word_embed_proj_dim": 8, "ffn_dim": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
    return transformers.OPTModel(transformers.OPTConfig(vocab_size=20, dropout=0.5, layerdrop=0.9, **sizes))


def resnet():
    return timm.create_model("test_resnet", channels=[8] * 4, stem_width=8, num_classes=8, zero_init_last=False)


def vit():
    return timm.create_model("test_vit", img_size=32, embed_dim=8, depth=3, num_classes=0)


class Branching(nn.Sequential):
    """Its code reads a value that differs between the particles, which no single batch of them allows."""

    def __init__(self):
        super().__init__(nn.Linear(3, 8), nn.Dropout(0.5), nn.Linear(8, 8))

    def forward(self, x):
        features = super().forward(x)
        return features if features.isfinite().all() else features.nan_to_num()


def convolutions():
    return nn.Sequential(nn.Conv1d(3, 4, 3, 2, 2, 2, padding_mode="circular"), nn.Flatten(), nn.Linear(64, 8))


NETWORKS = {
    "bert": (bert, TEXTS),
    "gpt2": (gpt2, TEXTS),
    "t5": (t5, TEXTS),
    "llama": (llama, TEXTS),
    "resnet": (resnet, PHOTOS),
    "vit": (vit, PHOTOS),
    "branching": (Branching, X),
}


def adapted(make, moved=True, **settings):
    """Three particles whose adapters have left zero."""
    lora = mw.LoRA(**{"rank": 2, "last_layers": 2, "init_scale": 1} | settings)
    model = tiny_model(trunk=nn.Identity, backbone=partial(seeded, make), feature_dim=8, adapters=lora)
    for name, parameter in model.named_parameters():
        if moved and name.endswith(".B"):
            nn.init.normal_(parameter, std=0.3)
    return model


def features_and_gradients(model, inputs):
    torch.manual_seed(0)
    features = model.ensemble.features(inputs)
    model.zero_grad()
    (features * torch.randn_like(features)).sum().backward()
    return features, [parameter.grad for parameter in model.ensemble.trunks.parameters()]


def on_dense(method="mwgrad_blob", **arguments):
    return tiny_model(method, **{"trunk": nn.Identity, "backbone": dense, "adapters": mw.LoRA(2)} | arguments)


# The particles' outputs


@pytest.mark.parametrize(("make", "inputs"), NETWORKS.values(), ids=NETWORKS)
def test_a_particle_equals_pefts_model_and_its_merged_one(make, inputs):
    model = adapted(make).eval()
    features = model.ensemble.features(inputs)
    assert model.ensemble.adapted.runs_in_turn == (make is Branching)
    assert (features[1] - features[0]).abs().max() > 0.01

    model.save_adapters("folder", 1)
    theirs = peft.PeftModel.from_pretrained(seeded(make), "folder").eval()
    expected = (
        theirs(**inputs).last_hidden_state * TEXTS["attention_mask"][..., None] if inputs is TEXTS else theirs(inputs)
    )
    assert_close(features[1], expected, rtol=1e-4, atol=1e-5)

    alone = model.particle(1)
    assert_close(alone.ensemble.features(inputs)[0], expected, rtol=1e-4, atol=1e-5)
    assert not any(layer._forward_hooks for layer in alone.backbone.modules())
    assert not list(alone.ensemble.trunks.parameters())
    # The base is as its factory made it, and alone it has no adapters.
    plain = seeded(make).eval()
    assert_close(model.backbone.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert_close(*(calling.hidden_states(calling.run(base, inputs)) for base in (model.backbone, plain)))


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # dynamo's own
def test_a_particle_of_a_compiled_base_merges_too():
    model = adapted(lambda: torch.compile(nn.Sequential(dense(), nn.Linear(4, 8)), backend="eager")).eval()
    assert_close(model.particle(1).ensemble.features(X)[0], model.ensemble.features(X)[1], rtol=1e-4, atol=1e-5)


def test_a_convolutions_stride_dilation_and_padding_hold():
    model = adapted(convolutions)
    assert_close(model.ensemble.features(PHOTOS[:, :, 0])[2], model.particle(2).ensemble.features(PHOTOS[:, :, 0])[0])


@pytest.mark.parametrize(("make", "inputs"), NETWORKS.values(), ids=NETWORKS)
def test_in_turn_they_give_the_same_and_the_base_keeps_its_statistics(make, inputs):
    model = adapted(make).train()
    statistics, together = deepcopy(model.backbone.state_dict()), features_and_gradients(model, inputs)
    model.ensemble.adapted.runs_in_turn = True
    assert_close(features_and_gradients(model, inputs), together, rtol=1e-3, atol=1e-4)
    assert_close(model.backbone.state_dict(), statistics, rtol=0, atol=0)


@pytest.mark.parametrize(("make", "inputs"), NETWORKS.values(), ids=NETWORKS)
def test_they_start_exactly_alike(make, inputs):
    """A kernel would take rounding errors for its bandwidth, and its gradient would be huge."""
    features = adapted(make, moved=False).ensemble.features(inputs)
    assert torch.equal(features, features[:1].expand_as(features))


def test_the_first_layers_run_once_and_the_others_in_one_batch():
    model = adapted(bert, last_layers=1)
    with torch.profiler.profile(record_shapes=True) as profile:
        model.ensemble.features(TEXTS)
    shapes = [event.input_shapes for event in profile.events() if event.name == "aten::addmm"]
    assert [rows for _, (rows, _), weight, *_ in shapes if weight == [8, 12]] == [25, 25, 3 * 25]


def test_a_convnet_in_mixed_precision_does_not_run_in_turn():
    model = adapted(resnet)
    with torch.autocast("cpu"):
        together = model.ensemble.features(PHOTOS)
        assert not model.ensemble.adapted.runs_in_turn
        model.ensemble.adapted.runs_in_turn = True
        assert_close(together, model.ensemble.features(PHOTOS), rtol=0.05, atol=0.05)


def test_two_models_on_one_base_do_not_run_each_others_hooks():
    base, expected = seeded(Branching), adapted(Branching)
    for model in [adapted(lambda: base), adapted(lambda: base)]:
        model.load_state_dict(expected.state_dict())
        assert_close(model(X), expected(X))
        assert_close(model.particle(1)(X), expected.particle(1)(X))


def test_running_in_turn_is_said_once(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("mtl_mwgrad"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("mtl_mwgrad"), "propagate", False)
    model = adapted(Branching)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        model(X[:, :2])
    assert not model.ensemble.adapted.runs_in_turn
    model(X), model(X)
    assert caplog.text.count("so they run in turn") == 1
    (model := adapted(bert)).backbone.gradient_checkpointing_enable()
    model(TEXTS)
    assert "in turn: It uses gradient checkpointing." in caplog.text


class Checkpointed(nn.Sequential):
    reentrant = None

    def __init__(self):
        super().__init__(nn.Linear(3, 8), nn.Sequential(nn.Tanh(), nn.Dropout(0.3), nn.Linear(8, 8), nn.Tanh()))

    def forward(self, x):
        hidden = self[0](x)
        return (
            self[1](hidden) if self.reentrant is None else checkpointed(self[1], hidden, use_reentrant=self.reentrant)
        )


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing_changes_nothing(reentrant):
    model, calls = adapted(lambda: bert().eval()), []  # as from_pretrained leaves it
    expected = features_and_gradients(model, TEXTS)
    model.backbone.gradient_checkpointing_enable({"use_reentrant": reentrant})
    model.backbone.encoder.layer[2].intermediate.register_forward_hook(lambda *_: calls.append(1))
    assert_close(features_and_gradients(model, TEXTS), expected, rtol=1e-3, atol=1e-4)
    assert len(calls) == 2 * 3 + reentrant  # one pass finds that out

    def fitted(kind):
        model = adapted(Checkpointed)
        model.backbone.reentrant = kind
        quiet_trainer().fit(model, {"a": loader(X, {"a": TARGETS["a"]}), "b": loader(-X, {"b": TARGETS["b"]})})
        return flat(model)

    assert_close(fitted(reentrant), fitted(None))


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")  # in the pass that finds this out
@pytest.mark.parametrize(("first", "inputs"), [(partial(nn.Linear, 3, 3), X), (partial(nn.Embedding, 20, 3), IDS)])
def test_a_reentrant_checkpoint_behind_frozen_layers_does_not_hide_the_adapters(first, inputs):
    class Late(nn.Sequential):
        reentrant = False

        def forward(self, x):
            return checkpointed(self[1], self[0](x).mul_(2), use_reentrant=self.reentrant)

    model = adapted(lambda: Late(first(), nn.Linear(3, 8)), last_layers=1)
    expected = features_and_gradients(model, inputs)
    model.backbone.reentrant = True
    assert_close(features_and_gradients(model, inputs), expected)


def test_what_must_run_in_training_mode_drops_nothing():
    for make in (t5, opt):
        model = adapted(make)
        expected = features_and_gradients(model, TEXTS)
        model.backbone.gradient_checkpointing_enable({"use_reentrant": False})
        assert_close(features_and_gradients(model, TEXTS), expected, rtol=1e-3, atol=1e-4)

    class Recurrent(nn.Sequential):
        def forward(self, x):
            return self[1](self[0](x))[0]

    model = adapted(lambda: Recurrent(nn.Linear(3, 3), nn.GRU(3, 8, 2, dropout=0.5)), layers=["0"])
    model.backbone[1].backdrop_brightness = 0.5  # only its name looks like a rate of dropout
    assert_close(model.ensemble.features(X), model.eval().ensemble.features(X))
    assert model.backbone[1].backdrop_brightness == 0.5


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("network", ["bert", "resnet"])
def test_a_base_in_half_precision_stays_so(network, dtype):
    make, inputs = NETWORKS[network]
    model, exact = adapted(lambda: make().to(dtype)).eval(), adapted(make).eval()
    features, gradients = features_and_gradients(model, inputs)
    assert {parameter.dtype for parameter in model.backbone.parameters()} == {dtype}
    assert {gradient.dtype for gradient in gradients} == {torch.float32}
    assert not model.ensemble.adapted.runs_in_turn
    assert_close(features, exact.ensemble.features(inputs), rtol=0.1, atol=0.1)
    assert_close(model.particle(0).ensemble.features(inputs)[0], features[0], rtol=0.1, atol=0.1)


# Which layers


def chosen(base, **settings):
    return list(mw.LoRA(**settings).chosen(base))


def test_layers_are_chosen_by_place_or_by_name():
    for make, count, block in [(bert, 6, "encoder.layer.2."), (t5, 6, "encoder.block.2."), (vit, 4, "blocks.2.")]:
        assert [name.startswith(block) for name in chosen(make(), last_layers=1)] == [True] * count
    assert {name[:6] for name in chosen(resnet(), last_layers=2)} == {"layer3", "layer4"}
    assert (chosen(dense(), last_layers=1), chosen(dense(), last_layers=9)) == (["2"], ["0", "2"])
    assert chosen(bert(), layers=["layer.[01].*.query", "pooler"]) == [
        *(f"encoder.layer.{index}.attention.self.query" for index in (0, 1)),
        "pooler.dense",
    ]
    assert chosen(bert(), layers=["key"], last_layers=1) == ["encoder.layer.2.attention.self.key"]
    with pytest.raises(ValueError, match=r"pattern 'quer' matches no .* pooler\.dense"):
        chosen(bert(), layers=["key", "quer"])


def test_what_cannot_be_adapted_is_named():
    layers = {"plain": nn.Linear(2, 2), "first": nn.Linear(2, 2), "second": nn.Linear(2, 2), "gru": nn.GRU(2, 2)}
    layers |= {
        "grouped": nn.Conv2d(2, 2, 1, groups=2),
        "normed": nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)),
    }
    layers["second"].weight = layers["first"].weight
    base = nn.ModuleDict(layers | {"padded": timm.layers.Conv2dSame(2, 2, 3)})
    with pytest.warns(UserWarning, match=r"first \(its weight is tied.*second.*a GRU.*grouped.*normed.*Conv2dSame"):
        assert chosen(base) == ["plain"]
    with pytest.raises(ValueError, match=r"no layer that LoRA can adapt.*gru \(a GRU\)"):
        chosen(base, layers=["gru"])
    with pytest.raises(ValueError, match=r"'gru' matches only what LoRA cannot adapt: gru \(a GRU\)"):
        chosen(base, layers=["plain", "gru"])

    def with_idle_layer():
        base = nn.Linear(3, 8)
        base.spare = nn.Linear(2, 2)
        return base

    with pytest.warns(UserWarning, match="did not call spare"):
        adapted(with_idle_layer)(X)
    with pytest.raises(ValueError, match=r"called none of the layers that have adapters \(spare\)"):
        adapted(with_idle_layer, layers=["spare"])(X)


def test_falcons_linear_layers_are_adapted_and_fused_experts_are_named():
    sizes = {"vocab_size": 20, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    assert len(chosen(transformers.FalconModel(transformers.FalconConfig(**sizes)))) == 4
    config = transformers.MixtralConfig(**sizes, intermediate_size=4, num_key_value_heads=2)
    with pytest.warns(UserWarning, match=r"mlp\.experts"):
        chosen(transformers.MixtralModel(config))


def test_torchs_own_transformer_keeps_off_its_fast_path():
    def make():
        return nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 8, batch_first=True), 2).eval()

    with pytest.warns(UserWarning, match=r"layers\.0\.self_attn \(a MultiheadAttention\).*out_proj"):
        model = adapted(make, layers=["layers.0"])
    inputs = {"src": torch.randn(5, 5, 8), "src_key_padding_mask": TEXTS["attention_mask"] == 0}
    together = features_and_gradients(model, inputs)
    assert not model.ensemble.adapted.runs_in_turn
    model.ensemble.adapted.runs_in_turn = True
    assert_close(features_and_gradients(model, inputs), together, rtol=1e-3, atol=1e-4)


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="there is none"):
        tiny_model(adapters=mw.LoRA())
    with pytest.raises(TypeError, match="must be a LoRA"):
        on_dense(adapters=peft.LoraConfig())
    with pytest.raises(ValueError, match="must stay frozen"):
        on_dense().requires_grad_()(X)
    (model := on_dense()).backbone.register_forward_hook(lambda _, __, features: SimpleNamespace(features=features))
    with pytest.raises(ValueError, match="must return a tensor"):
        model(X)
    with pytest.raises(ValueError, match="no adapters to save"):
        on_dense().particle(0).save_adapters("folder", 0)
    for settings in ({"rank": 0}, {"last_layers": 0}, {"init_scale": 0}, {"layers": "query"}):
        with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
            mw.LoRA(**settings)


# Training


class WrittenOut(nn.Module):
    """One particle on `dense`, with W + B A as its weights."""

    def __init__(self, particle):
        super().__init__()
        self.pairs, self.base = deepcopy(particle.adapters), dense().double().requires_grad_(False)

    def forward(self, x):
        for layer, pair in zip(self.base[::2], self.pairs.values(), strict=True):
            x = (x @ (layer.weight + pair.B @ pair.A).T + layer.bias).tanh()
        return x


@pytest.mark.parametrize(
    ("space", "gram"), [("outputs", "parameters"), ("parameters", "parameters"), ("outputs", "features")]
)
@pytest.mark.parametrize("method", [name for name in METHODS if name != "mwgrad_nn"])
def test_the_step_equals_plain_loops(method, space, gram):
    (estimator, rule), tasks = (
        METHODS[method],
        {name: mw.Classification(3, head=partial(nn.Linear, out_features=3)) for name in "ab"},
    )
    ensemble = Ensemble(nn.Identity, tasks, 3, 4, dense, adapters=mw.LoRA(2, init_scale=1)).double()
    for parameter in ensemble.trunks.parameters():  # the reference does not treat identical particles apart
        nn.init.normal_(parameter, std=0.5)
    networks, heads = list(map(WrittenOut, ensemble.trunks)), deepcopy(ensemble.heads)
    flow = Flow(estimator(), rule(), (2, 3, 1), temperature=0.3).double()
    step = BareStep(ensemble, flow, mw.Independent() if estimator is mw.Independent else mw.SVGD(), space, gram, 2)
    x, weights = X.double(), [[0.5, 0.5]] * 3
    for index, rows in enumerate(torch.arange(24).split(8)):
        labels = {name: column[rows] for name, column in TARGETS.items()}
        for parameter, direction in step((x[rows], labels), Position(index)).directions:
            parameter.data -= 0.1 * direction
        weights = reference.step(
            *(networks, [], heads, weights, x[rows], list(labels.values())),
            **{"estimator": estimator.__name__, "rule": rule.__name__, "space": space, "gram": gram},
            **{"updates": index % 2 == 0, "tau": 0.3, "alpha": 0.1, "beta": 0.05},
        )
    assert_close(trainable(ensemble.trunks), trainable(nn.ModuleList(networks)), rtol=0, atol=1e-10)
    assert_close(flat(ensemble.heads), flat(heads), rtol=0, atol=1e-10)


SETTINGS = {
    **{method: {"method": method} for method in ("mwgrad_blob", "mwgrad_svgd", "mwgrad_nn")},
    "front": {"priorities": [{"a": 9}, {}, {"b": 9}]},
    "experts": {"trunk": partial(mw.MMoE, 4, 4, 2)},
    "Muon": {"optimizer": mw.Muon},
}


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_the_particles_part_and_are_stored_together_or_alone(settings):
    model, trainer = on_dense(**settings), quiet_trainer(max_epochs=3, precision="bf16-mixed")
    trainer.fit(model, loader(X, TARGETS))
    assert not model.ensemble.adapted.runs_in_turn
    assert all(parameter.any() for parameter in model.ensemble.trunks.parameters())
    assert torch.equal(flat(model.backbone), flat(dense()))
    for copy in (mw.load(saved(trainer), trust=True), deepcopy(model)):
        assert_close(copy(X), model(X))
    quiet_trainer().test(alone := model.particle(2), loader(X, TARGETS), verbose=False)
    assert_close(mw.load(saved(alone.trainer), trust=True)(X)["a"], model.ensemble.outputs(X)["a"][2].softmax(-1))


# Checkpoints


def test_a_checkpoint_holds_no_base_and_refuses_another():
    model, trainer = on_dense(optimizer=torch.optim.AdamW), quiet_trainer(precision="64-true")
    assert_close(pickle.loads(pickle.dumps(model))(X), model(X))
    trainer.fit(model, loader(X, TARGETS))
    state = torch.load(path := saved(trainer))["state_dict"]
    assert [key for key in state if "backbone" in key] == ["ensemble.backbone.fingerprint"]
    other_tasks = {"tasks": {"c": mw.Binary()}, "strict": False}
    assert torch.equal(flat(mw.load(path, trust=True, **other_tasks).ensemble.trunks), flat(model.ensemble.trunks))
    for arguments in ({}, other_tasks):
        with pytest.raises(ValueError, match="trained on other weights"):
            mw.load(path, trust=True, backbone=partial(dense, 1), **arguments)
    with pytest.raises(ValueError, match="trained on other weights"):
        quiet_trainer(max_epochs=2).fit(on_dense(backbone=partial(dense, 1)), loader(X, TARGETS), ckpt_path=path)

    model.float().backbone.load_state_dict(dense(1).state_dict())
    (trainer := quiet_trainer()).fit(model, loader(X, TARGETS))
    with pytest.raises(ValueError, match="trained on other weights"):
        mw.load(saved(trainer), trust=True)


def test_averaged_adapters_are_stored():
    callbacks = [WeightAveraging(), ModelCheckpoint(".", "averaged")]
    quiet_trainer(callbacks=callbacks, enable_checkpointing=True).fit(model := on_dense(), loader(X, TARGETS))
    assert_close(mw.load("averaged.ckpt", trust=True)(X), model(X))


def on_overlays():
    return seeded(lambda: nn.Sequential(nn.Conv2d(1, 2, 9, 9), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(32, 8)))


def test_from_yaml_to_a_program_and_a_folder_for_peft():
    model = {"backbone": "tests.models.test_adapters.on_overlays", "feature_dim": 8}
    model["adapters"] = {"class_path": "LoRA", "init_args": {"layers": ["0", "3"]}}
    Path("lora.yaml").write_text(yaml.safe_dump({"model": model}))
    run = train("--config", "lora.yaml", "--model.trunk", "Identity", "--model.adapters.rank", 3)
    stored = ["--ckpt_path", last := run / "checkpoints" / "last.ckpt", "--trust"]
    model, images = mw.load(last, trust=True), torch.rand(4, 1, 36, 36)
    name = next(iter(model.tasks))
    for flags, expected in {(): model, ("--particle", 1): model.particle(1)}.items():
        mwgrad("export", *stored, *flags)
        assert_close(torch.export.load("model.pt2").module()(images)[name]["mean"], expected(images)[name])
    mwgrad("export", *stored, "--particle", 1, "--peft", "folder")
    assert peft.PeftModel.from_pretrained(on_overlays(), "folder").peft_config["default"].r == 3

    tuned = train("--init_from", last, "--trust", "--model.trunk", "Identity", "--model.optimizer.lr", 0)
    assert torch.equal(
        flat(mw.load(tuned / "checkpoints" / "last.ckpt", trust=True).ensemble.trunks), flat(model.ensemble.trunks)
    )
