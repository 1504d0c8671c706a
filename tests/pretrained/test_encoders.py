"""Text encoders are read as their authors meant them, and their files are found or fetched."""

import json
import logging
import os
import shutil
import warnings
from fnmatch import fnmatch
from pathlib import Path

import huggingface_hub
import pandas as pd
import pytest
import torch
import transformers
from safetensors.torch import save_file
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.models import exporting
from mtl_mwgrad.pretrained.text_backbone import padded, text_encoder_files
from mtl_mwgrad.tables.schema import Schema
from tests.helpers import quiet_trainer
from tests.tiny_encoders import WORDS, save_text_encoder

TEXTS = [" ".join(WORDS[row % 5 : 6 + row % 7]) for row in range(30)]
POOLINGS = {
    "cls": lambda tokens: tokens[0],
    "max": lambda tokens: tokens.amax(0),
    "mean": lambda tokens: tokens.mean(0),
    "mean_sqrt_len_tokens": lambda tokens: tokens.sum(0) / len(tokens) ** 0.5,
    "weightedmean": lambda tokens: (places := torch.arange(1.0, len(tokens) + 1)) @ tokens / places.sum(),
    "lasttoken": lambda tokens: tokens[-1],
}
WEIGHT, BIAS = torch.linspace(-1, 1, 80).view(5, 16), torch.linspace(0, 1, 5)


@pytest.fixture(autouse=True)
def notes(caplog, monkeypatch):
    os.environ["MWGRAD_CACHE"] = os.path.abspath("cache")
    monkeypatch.setattr(logging.getLogger("mtl_mwgrad"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("mtl_mwgrad"), "propagate", False)
    caplog.set_level(logging.WARNING, "mtl_mwgrad")
    return caplog


@pytest.fixture
def folder():
    return Path(save_text_encoder("words", 0))


def write(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(content))


def add_modules(folder, pooling, *further, prompt=None):
    kinds = ["Transformer", "Pooling", *further]
    paths = ["", *(f"{place}_{kind}" for place, kind in enumerate(kinds[1:], 1))]
    modules = [{"path": p, "type": f"sentence_transformers.models.{k}"} for p, k in zip(paths, kinds, strict=True)]
    write(folder / "modules.json", modules)
    write(folder / "1_Pooling/config.json", pooling)
    if "Dense" in further:
        write(folder / "2_Dense/config.json", {"activation_function": "torch.nn.modules.activation.Tanh"})
        save_file({"linear.weight": WEIGHT, "linear.bias": BIAS}, folder / "2_Dense/model.safetensors")
    if prompt:
        write(folder / "config_sentence_transformers.json", {"prompts": {"a": prompt}, "default_prompt_name": "a"})


def tokens_of(folder, text):
    ids = transformers.AutoTokenizer.from_pretrained(folder)(text, return_tensors="pt")
    return transformers.AutoModel.from_pretrained(folder, attn_implementation="eager")(**ids).last_hidden_state[0]


def table(folder, **arguments):
    frame = pd.DataFrame({"text": TEXTS, "y": range(30)})
    return mw.TableDataModule(frame, {"y": "regression"}, columns={"text": "text"}, text_encoder=folder, **arguments)


def embedded(column):
    return torch.tensor(column.embedded(Schema().read_table({"text": TEXTS})))


@pytest.mark.parametrize("mode", POOLINGS)
def test_each_pooling_ignores_the_padding(mode, folder):
    add_modules(folder, {"pooling_mode": mode})
    expected = [POOLINGS[mode](tokens_of(folder, text)) for text in TEXTS[:2]]
    assert_close(embedded(table(folder).schema.inputs[0])[:2], torch.stack(expected))
    assert mw.TextBackbone(str(folder), own_pooling=True)(padded([[], [2, 3]]))[0].tolist() == [0] * 16


def test_poolings_in_the_older_form_are_joined(folder):
    add_modules(folder, {"pooling_mode_mean_tokens": True, "pooling_mode_cls_token": True})
    tokens = tokens_of(folder, TEXTS[0])
    assert_close(embedded(table(folder).schema.inputs[0])[0], torch.cat([tokens[0], tokens.mean(0)]))


@pytest.mark.parametrize("pools_prompt", [True, False])
def test_the_prompt_and_a_dense_layer_serve_frozen_and_finetuned(pools_prompt, folder):
    add_modules(folder, {"include_prompt": pools_prompt}, "Dense", "Normalize", prompt="the room ")
    tokens = tokens_of(folder, f"the room {TEXTS[0]}")[0 if pools_prompt else 3 :]
    expected = (WEIGHT @ tokens.mean(0) + BIAS).tanh()
    assert_close(embedded(table(folder).schema.inputs[0])[0], expected)
    model = mw.TableRecipe(data := table(folder), "finetune").model().eval()
    assert_close(model.backbone(data.encoder.encode(TEXTS[:3]).to("cpu"))[0], expected)


@pytest.mark.parametrize("recipe", ["noisy", "finetune"])
def test_a_model_that_was_trained_on_the_mean_keeps_it_and_its_cache(recipe, folder):
    model, trainer = mw.TableRecipe(data := table(folder), recipe).model(num_particles=2), quiet_trainer(max_steps=1)
    trainer.fit(model, data)
    trainer.save_checkpoint("old.ckpt")
    expected, files = model.predict(TEXTS)["y"].mean, set(Path("cache").glob("*"))
    add_modules(folder, {"pooling_mode": "cls"}, "Dense", prompt="the ")
    assert_close(mw.load("old.ckpt").predict(TEXTS)["y"].mean, expected)
    data.schema.inputs[0].require_as_asked(str(shutil.copytree(folder, "copy")), False)
    assert set(Path("cache").glob("*")) == files
    new = table(folder).schema.inputs[0]
    assert embedded(new).shape[1] == 5
    save_file({"linear.weight": -WEIGHT}, folder / "2_Dense/model.safetensors")
    with pytest.raises(ValueError, match="another encoder"):
        text_encoder_files(new.encoder, new.fingerprint)


def test_the_mean_of_a_sentence_model_shares_the_plain_fingerprint(folder):
    plain = text_encoder_files("words")
    add_modules(folder, {"pooling_mode_mean_tokens": True}, "Normalize")
    assert text_encoder_files("words") == plain


def test_a_pooling_that_is_not_followed_is_named(folder, notes):
    add_modules(folder, {"pooling_mode": "cls"}, "Dense")
    assert mw.TextBackbone("words", own_pooling=False).feature_dim == 16
    with pytest.warns(UserWarning, match="Set `own_pooling`"):
        assert mw.TextBackbone("words").feature_dim == 16
    add_modules(folder, {"pooling_mode": "cls"}, "LSTM")
    text_encoder_files("words")
    assert "LSTM" in notes.text


def replace_network(folder, network):
    (folder / "model.safetensors").unlink()
    network.save_pretrained(folder)
    return network.eval()


def test_a_t5_without_its_decoder(folder):
    config = transformers.T5Config(vocab_size=20, d_model=8, d_kv=4, d_ff=8, num_layers=2, num_heads=2)
    network, ids = replace_network(folder, transformers.T5EncoderModel(config)), torch.tensor([[3, 4, 5]])
    assert_close(mw.TextBackbone("words").eval()(ids), network(ids).last_hidden_state.mean(1))


def test_a_model_that_needs_more_than_a_text_is_refused(folder):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.CLIPConfig(text_config=sizes, vision_config=sizes | {"image_size": 32})
    replace_network(folder, transformers.CLIPModel(config))
    with pytest.raises(ValueError, match="CLIPModel, which gives no features"):
        table(folder).prepare_data()


def test_attention_is_sdpa_where_there_is_one_and_never_a_kernel_from_the_hub(folder, monkeypatch):
    config = json.loads((folder / "config.json").read_text())
    write(
        folder / "config.json", config | dict.fromkeys(["attn_implementation", "_attn_implementation"], "acme/kernel")
    )
    assert mw.TextBackbone("words").network.config._attn_implementation == "sdpa"
    monkeypatch.setattr(transformers.BertModel, "_supports_sdpa", False)
    assert mw.TextBackbone("words").network.config._attn_implementation == "eager"


def test_an_export_heeds_the_padding_and_moves_to_another_device(folder):
    import onnxruntime

    add_modules(folder, {"pooling_mode": ["lasttoken", "max", "weightedmean"]})
    backbone = lambda: mw.TextBackbone("words", own_pooling=True)  # noqa: E731
    model = mw.MWGraDModule(torch.nn.Identity, {"y": mw.Binary()}, num_particles=2, backbone=backbone)
    ids = padded([[2, 5, 6, 7, 8, 3], [2, 9, 3], []])
    expected, program = model.predict(ids)["y"].mean, exporting.traced(model.ensemble, ids[:2].clamp(min=0))
    session = onnxruntime.InferenceSession(exporting.as_onnx(program, "", ["ids"], ["y"]))
    assert_close(torch.tensor(session.run(["y/mean"], {"ids": ids.numpy()})[0]), expected)
    Path("model.pt2").write_bytes(exporting.as_pt2(program, ""))
    assert_close((loaded := torch.export.load("model.pt2").module())(ids)["y"]["mean"], expected)
    assert loaded.to("meta")(ids.to("meta"))["y"]["mean"].is_meta


@pytest.fixture
def hub(folder, monkeypatch, tmp_path):
    """A pretend hub that has `folder` as acme/words. Returns the snapshot in the cache, which is whole."""
    add_modules(folder, {"pooling_mode": "cls"}, "Dense")
    repository = tmp_path / "hub/models--acme--words"
    snapshot = shutil.copytree(folder, repository / "snapshots" / ("c" * 40))
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(snapshot.name)

    def download(name, revision, allow_patterns):
        for file in (file.relative_to(folder) for file in folder.rglob("*.*")):
            if any(fnmatch(str(file), pattern) for pattern in allow_patterns):
                (snapshot / file).parent.mkdir(exist_ok=True)
                shutil.copy(folder / file, snapshot / file)
        return str(snapshot)

    def note_absence(name, file, revision):
        (absent := repository / ".no_exist" / revision).mkdir(parents=True, exist_ok=True)
        (absent / file).touch()
        raise huggingface_hub.errors.EntryNotFoundError(file)

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", note_absence)
    return snapshot


@pytest.mark.parametrize("lacking", ["tokenizer*", "tokenizer_config*", "modules*", "1_*/*", "2_*/model*", "**/*.*"])
def test_a_cache_that_lacks_files_is_completed_once(lacking, hub, capsys):
    for file in list(hub.glob(lacking)):
        file.unlink()
    assert {text_encoder_files("acme/words").fingerprint for _ in range(2)} == {text_encoder_files("words").fingerprint}
    assert capsys.readouterr().err.count("Downloading") == 1


def test_without_a_network_a_cache_that_may_be_whole_serves_with_a_warning(hub, monkeypatch):
    monkeypatch.setattr(huggingface_hub, "snapshot_download", None)
    (hub / "modules.json").unlink()
    with pytest.warns(UserWarning, match=r"lacks the modules\.json"):
        files = text_encoder_files("acme/words")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert text_encoder_files(files.name, files.fingerprint) == files


def test_a_gated_model_asks_to_log_in(hub, monkeypatch):
    class Gated(huggingface_hub.errors.GatedRepoError):
        def __init__(self):
            pass

    def download(*arguments, **keywords):
        raise Gated

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    with pytest.raises(OSError, match=r"is gated.*hf auth login"):
        text_encoder_files("acme/gated")
