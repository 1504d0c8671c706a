"""A shipped encoder's adapters load in peft on the library's own network."""

import json
from pathlib import Path

import peft
import pytest
import timm
import torch
import transformers
from safetensors.torch import save_file
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.tiny_encoders import save_image_encoder, save_text_encoder, save_tiny_resnet

pytestmark = pytest.mark.filterwarnings("ignore:LoRA cannot adapt")


def adapted(backbone, **settings):
    adapters = mw.LoRA(**{"rank": 2, "last_layers": 1} | settings)
    model = mw.MWGraDModule(nn.Identity, {"y": mw.Binary()}, 8, 2, backbone=lambda: backbone, adapters=adapters)
    for name, parameter in model.named_parameters():
        if name.endswith(".B"):
            nn.init.normal_(parameter)
    return model


def matrices(network):
    return {name: value.detach().clone() for name, value in network.named_parameters() if value.ndim > 1}


def changed(before, network):
    return [value for name, value in matrices(network).items() if not torch.equal(value, before[name])]


def assert_peft_merges_the_same(model, *originals):
    model.save_adapters("folder", 1)
    ours = changed(matrices(model.backbone), model.particle(1).backbone)
    theirs = []
    for original in originals:
        before = matrices(original)
        theirs += changed(before, peft.PeftModel.from_pretrained(original, "folder").merge_and_unload())
    assert len(ours) == len(model.ensemble.adapted.layers)
    assert_close(theirs, ours)


def from_timm(folder):
    return timm.create_model(f"local-dir:{folder}", pretrained=True)


@pytest.mark.parametrize("architecture", ["test_vit", "test_convnext", "test_efficientnet", "test_byobnet"])
def test_an_image_encoder(architecture):
    folder = save_image_encoder("photos", architecture)
    assert_peft_merges_the_same(adapted(mw.ImageBackbone(folder), last_layers=None), from_timm(folder))


@pytest.mark.parametrize("kind", [transformers.T5Model, transformers.T5EncoderModel])
def test_the_encoder_of_a_t5(kind):
    folder = save_text_encoder("words", 0)
    kind(transformers.T5Config(vocab_size=20, d_model=8, d_kv=4, d_ff=8, num_layers=2)).save_pretrained(folder)
    assert_peft_merges_the_same(adapted(mw.TextBackbone(folder)), kind.from_pretrained(folder))


@pytest.mark.filterwarnings("ignore:Found unexpected adapter keys")  # those of the other encoder
def test_text_and_photos_beside_other_columns_share_a_folder():
    words = save_text_encoder("words", 0)
    photos = save_tiny_resnet("photos")
    encoders = {"text": mw.TextBackbone(words), "image": mw.ImageBackbone(photos)}
    model = adapted(mw.JointBackbone(encoders, ["text", "image"], 3))
    assert_peft_merges_the_same(model, transformers.AutoModel.from_pretrained(words), from_timm(photos))


def test_a_compiled_network_of_ones_own():
    original = nn.Sequential(nn.Linear(3, 8))
    twin = nn.Sequential(nn.Linear(3, 8))
    twin.load_state_dict(original.state_dict())
    assert_peft_merges_the_same(adapted(torch.compile(twin, backend="eager")), original)


def test_encoders_whose_layers_have_the_same_names_are_refused():
    words = save_text_encoder("words", 0)
    encoders = {"title": mw.TextBackbone(words), "body": mw.TextBackbone(words)}
    with pytest.raises(ValueError, match="could not tell whose"):
        adapted(mw.JointBackbone(encoders, ["title", "body"])).save_adapters("folder", 0)


def test_a_sentence_models_dense_layer_is_refused():
    folder = Path(save_text_encoder("words", 0))
    paths = {"Transformer": "", "Pooling": "pooling", "Dense": "dense"}
    modules = [{"path": path, "type": f"sentence_transformers.models.{kind}"} for kind, path in paths.items()]
    (folder / "modules.json").write_text(json.dumps(modules))
    for name in ("pooling", "dense"):
        (folder / name).mkdir()
        (folder / name / "config.json").write_text("{}")
    save_file({"linear.weight": torch.ones(8, 16)}, folder / "dense" / "model.safetensors")
    with pytest.raises(ValueError, match=r"has no dense\.0.*`layers`"):
        adapted(mw.TextBackbone("words", own_pooling=True), last_layers=None).save_adapters("folder", 0)
    model = adapted(mw.TextBackbone("words", own_pooling=True), layers=["network"])
    assert_peft_merges_the_same(model, transformers.AutoModel.from_pretrained(folder))
