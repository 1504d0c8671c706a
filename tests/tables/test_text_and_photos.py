"""Text and photos as columns, on tiny encoders with random weights."""

import json
import logging
import os
import re
import shutil
import signal
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import huggingface_hub
import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from PIL import Image
from torch.nn import functional as F

import mtl_mwgrad as mw
from mtl_mwgrad import progress
from mtl_mwgrad.pretrained import text_backbone
from mtl_mwgrad.pretrained.hub import encoder_files
from mtl_mwgrad.tables.columns.photos import Photo
from mtl_mwgrad.tables.embedding_cache import embeddings
from mtl_mwgrad.tables.recipes import trial
from mtl_mwgrad.tables.schema import Schema
from mtl_mwgrad.tables.word_counts import frequent_words, tf_idf
from tests.cli.jobs import forked, ranks
from tests.helpers import (
    assert_same_state,
    checkpoint,
    loader,
    mwgrad,
    newest_run,
    plain_batches,
    quiet_trainer,
    tiny_backbone,
    tiny_data,
    tiny_model,
)
from tests.processes import fork
from tests.tiny_encoders import WORDS, save_image_encoder, save_text_encoder, save_tiny_resnet

TARGETS = {"mood": "binary", "colour": "classification"}


@pytest.fixture(scope="module")
def encoders(tmp_path_factory):
    folder = tmp_path_factory.mktemp("encoders")
    return {
        "text_encoder": save_text_encoder(folder / "words", 0),
        "image_encoder": save_tiny_resnet(folder / "pixels"),
    }


@pytest.fixture
def frame():
    """The text alone tells the mood, and the photo alone the colour. Row 5 lacks its text, and row 6 its photo."""
    os.environ["MWGRAD_CACHE"] = os.path.abspath("cache")
    random, rows = np.random.default_rng(0), []
    Path("photos").mkdir()
    for row in range(48):
        mood, colour = ["good", "bad"][row % 2], row % 3
        pixels = random.integers(0, 60, (16, 12, 3), np.uint8)
        pixels[..., colour] += 180
        Image.fromarray(pixels).save(f"photos/{row}.png")
        review = " ".join([mood, mood, *random.choice(WORDS[2:], 4 + row % 5)])
        split = "train" if row < 32 else "val" if row < 40 else "test"
        rows.append([review, f"photos/{row}.png", random.normal(), mood, "rgb"[colour], split])
    frame = pd.DataFrame(rows, columns=["review", "file", "price", "mood", "colour", "split"])
    frame.loc[4, "review"] = frame.loc[5, "file"] = None
    frame.to_csv("shop.csv", index=False)
    return frame


@pytest.fixture
def table(frame, encoders):
    return partial(
        mw.TableDataModule, path="shop.csv", targets=TARGETS, split_column="split", photo_size=32, **encoders
    )


@pytest.fixture
def command(table):
    """`mwgrad train` on the table, as a list of arguments."""
    config = {"data": {"class_path": "mtl_mwgrad.TableDataModule", "init_args": table.keywords}}
    Path("shop.yaml").write_text(yaml.safe_dump(config | {"trainer": {"accelerator": "cpu", "precision": 32}}))
    return ["train", "--config", "shop.yaml", "--model.num_particles", 2, "--model.trunk.feature_dim", 16]


@pytest.fixture
def notes(caplog, monkeypatch):
    """What the package logs, even after a command has given it a handler."""
    monkeypatch.setattr(logging.getLogger("mtl_mwgrad"), "handlers", [caplog.handler])
    monkeypatch.setattr(logging.getLogger("mtl_mwgrad"), "propagate", False)
    caplog.set_level(logging.INFO, "mtl_mwgrad")
    return caplog


def untrained(data):
    return mw.TableRecipe(data, "finetune" if data.finetune else "noisy").model(num_particles=2)


def fitted(data, steps=1):
    model, trainer = untrained(data), quiet_trainer(max_steps=steps, limit_val_batches=0)
    trainer.fit(model, data)
    trainer.save_checkpoint("model.ckpt", weights_only=False)
    return model


# Detection


@pytest.mark.parametrize(
    ("cell", "distinct", "kind"),
    [
        ("the seat was very good on flight {}", 60, "text"),
        ("这家餐厅的服务非常周到菜也很好吃{}", 60, "text"),
        ("the office of the coffee board at stop {}", 12, "category"),
        ("Finca Santa Rosa lot{}", 40, "category"),
        ("A1 B2 C3 D4 E5 F6 {}", 40, "category"),
        ("https://example.org/{}.jpg", 40, "category"),
        ("photos/{}.png", 40, "image"),
    ],
)
def test_only_free_text_and_local_photos_are_detected(cell, distinct, kind, frame, encoders, monkeypatch):
    monkeypatch.setattr(Photo, "default_encoder", encoders["image_encoder"])
    cells = pd.DataFrame({"x": [cell.format(row % distinct) for row in range(60)], "z": np.linspace(0, 1, 60)})
    cells["y"] = cells["z"] ** 2
    data = mw.TableDataModule(cells, {"y": "regression"}, text_encoder=encoders["text_encoder"], photo_size=32)
    assert data.schema.inputs[0].kind == kind


def test_a_column_of_photos_without_any_file_is_asked_about():
    cells = pd.DataFrame({"x": [f"elsewhere/{row % 4}.jpg" for row in range(60)], "z": np.linspace(0, 1, 60), "y": 1.0})
    table = partial(mw.TableDataModule, cells, {"y": "regression"})
    with pytest.raises(ValueError, match=r"column 'x'.*none of the column's files exists.*`ignore`.*x: category"):
        table().prepare_data()
    assert [column.kind for column in table(ignore=["x"]).schema.inputs] == ["number"]
    assert [column.kind for column in table(columns={"x": "category"}).schema.inputs] == ["category", "number"]


def test_a_column_whose_extra_is_not_installed_is_refused(frame, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    monkeypatch.setitem(sys.modules, "timm", None)
    table = partial(mw.TableDataModule, "shop.csv", TARGETS, split_column="split")
    for ignored, name, extra in [("file", "review", "text"), ("review", "file", "photos")]:
        with pytest.raises(ImportError, match=f"'{name}'.*'{extra}' extra.*`ignore`"):
            table(ignore=[ignored]).prepare_data()
    without = table(ignore=["file"], columns={"review": "category"})
    assert {column.kind for column in without.schema.inputs} == {"category", "number"}


@pytest.mark.parametrize(("size", "working_size"), [((60, 80), (128, 96)), ((1600, 900), (128, 224))])
def test_small_photos_are_enlarged_a_little_and_large_ones_shrink_to_the_encoders_area(
    size, working_size, table, frame
):
    Image.new("RGB", size).save("one.jpg")
    data = table(path=frame.assign(file="one.jpg")[::7], inputs=["file"], photo_size=None, finetune=True)
    assert data.schema.inputs[0].size == working_size  # this encoder was made for 160 × 160


# Frozen encoders


def test_frozen_columns_train_predict_and_export_with_no_code(command, frame, capsys):
    mwgrad(*command, "--recipe", "shallow", "--trainer.max_epochs", 30)
    figures = json.loads((newest_run() / "metrics.json").read_text())["tasks"]
    assert [figures[name]["accuracy"] for name in TARGETS] == [1, 1]
    best = newest_run() / "checkpoints" / "best.ckpt"
    shutil.rmtree("cache")
    mwgrad("predict", "shop.csv", "--ckpt_path", best, "--output", "out.csv")
    predicted = pd.read_csv("out.csv")
    for name in TARGETS:
        assert predicted[f"{name}_prediction"][40:].tolist() == frame[name][40:].tolist()
    mwgrad("export", "--ckpt_path", best)
    assert "You must prepare review as the mean token of" in capsys.readouterr().out
    exported = torch.export.load("model.pt2").module()(mw.load(best).ensemble.encoder.encode(frame))
    assert exported["colour"]["confidence"].tolist() == pytest.approx(predicted["colour_confidence"].tolist(), abs=1e-4)


def test_where_the_trial_would_pick_plain_embeddings_get_the_shallow_recipe(table, monkeypatch):
    def losses(self, picks):
        figures = torch.full((2,), -0.3 if picks.name == "plain" else 0.0)
        return trial.Losses(list(TARGETS), figures, figures, 10_000)

    monkeypatch.setattr(trial.Trial, "losses", losses)
    assert [mw.TableRecipe(table(inputs=[name])).name for name in ("file", "price")] == ["shallow", "plain"]


def test_embeddings_are_what_the_libraries_give(table, frame, encoders):
    import timm
    import transformers

    data = table()
    (text, photo, _), cells = data.schema.inputs, data.schema.read_table("shop.csv")
    tokens = transformers.AutoTokenizer.from_pretrained(encoders["text_encoder"])(frame.review[0], return_tensors="pt")
    expected = transformers.AutoModel.from_pretrained(encoders["text_encoder"])(**tokens).last_hidden_state.mean(1)
    torch.testing.assert_close(torch.tensor(text.embedded(cells)[:1]), expected)

    network = timm.create_model(f"local-dir:{encoders['image_encoder']}", pretrained=True, features_only=True).eval()
    settings = network.pretrained_cfg
    pixels = torch.tensor(np.array(Image.open(frame.file[0]).resize((32, 32), Image.Resampling.BILINEAR))) / 255
    stages = network(((pixels - torch.tensor(settings["mean"])) / torch.tensor(settings["std"])).permute(2, 0, 1)[None])
    assert len(stages) == 5
    ninths, thirds = ([F.adaptive_avg_pool2d(stage, (3, across)) for stage in stages[:-1]] for across in (3, 1))
    pooled = [part for a, b in zip(thirds, ninths, strict=True) for part in (*a[..., 0].unbind(2), b[..., 1, 1])]
    pooled.append(stages[-1].mean((2, 3)))
    torch.testing.assert_close(torch.tensor(photo.embedded(cells)[:1]), torch.cat(pooled, 1))
    assert np.isnan(text.embedded(cells)).all(1).nonzero()[0].tolist() == [4]
    assert np.isnan(photo.embedded(cells)).all(1).nonzero()[0].tolist() == [5]
    assert data.encoder.flagged == ["review[0]", "file[0]"]


def test_a_transformer_of_one_image_size_serves_as_well(table, tmp_path):
    encoder = save_image_encoder(tmp_path / "vit", "test_vit", img_size=32, depth=3, embed_dim=8)
    assert table(inputs=["file"], image_encoder=encoder, photo_size=None).dataset("all").inputs.shape == (48, 9 * 8)
    with pytest.raises(ValueError, match="one size of photo only"):
        table(inputs=["file"], image_encoder=encoder, photo_size=64).prepare_data()


def test_words_are_counted_as_scikit_learn_counts_them(frame):
    from sklearn.feature_extraction.text import TfidfVectorizer

    texts = [*frame.review.dropna(), "Unheard of, GOOD!"]
    words, rarities = frequent_words(texts)
    assert set(words) == set(WORDS)
    reference = TfidfVectorizer(vocabulary=words, token_pattern=r"\w+", sublinear_tf=True, smooth_idf=False)
    np.testing.assert_allclose(tf_idf(texts, words, rarities), reference.fit_transform(texts).toarray(), atol=1e-4)


def test_nothing_is_fitted_on_rows_outside_training(table, frame):
    changed = frame.copy()
    changed.loc[32:, ["review", "file"]] = [[f"zebra {row}", "photos/0.png"] for row in range(16)]
    assert table(path=changed).schema.inputs == table(path=frame).schema.inputs


# The cache


def test_each_distinct_cell_is_embedded_once_for_each_encoder_and_setting(table, frame, notes, tmp_path):
    def embedded(**arguments):
        notes.clear()
        inputs = table(**arguments).dataset("all").inputs
        return [message.split(".")[0] for message in notes.messages if message.startswith("Embedding")], inputs

    shutil.copy("photos/0.png", "photos/1.png")
    state = torch.get_rng_state()
    first, inputs = embedded()
    assert first == ["Embedding 47 cells of review", "Embedding 46 cells of file"]
    assert torch.equal(state, torch.get_rng_state())
    again, cached = embedded()
    assert again == []
    torch.testing.assert_close(cached, inputs, rtol=0, atol=0, equal_nan=True)
    Image.new("RGB", (12, 16), "white").save("photos/1.png")
    assert embedded()[0] == ["Embedding 1 cells of file"]
    assert embedded(max_tokens=5, photo_size=64)[0] == ["Embedding 47 cells of review", "Embedding 47 cells of file"]
    assert embedded(text_encoder=save_text_encoder(tmp_path / "other", 1))[0] == ["Embedding 47 cells of review"]


@pytest.mark.parametrize("problem", ["changed while", "is not a file"])
def test_a_photo_that_changes_after_it_was_hashed_is_named_and_not_cached(problem, table, monkeypatch):
    expected, original = table(inputs=["file"]).dataset("all").inputs, Path("photos/7.png").read_bytes()
    shutil.rmtree("cache")

    def change_first(*arguments):
        Path("photos/7.png").unlink()
        if problem == "changed while":
            Image.new("RGB", (12, 16), "white").save("photos/7.png")
        return embeddings(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr("mtl_mwgrad.tables.columns.pretrained.embeddings", change_first)
        with pytest.raises(ValueError, match=rf"7\.png'? {problem}"):
            table(inputs=["file"]).prepare_data()
    Path("photos/7.png").write_bytes(original)
    torch.testing.assert_close(table(inputs=["file"]).dataset("all").inputs, expected, equal_nan=True)


def test_a_large_jpeg_is_decoded_alike_for_the_cache_and_for_finetuning():
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (300, 300, 3), np.uint8)).save("large.jpg")
    photo, cells = Photo("file", "an encoder", size=(32, 32)), Schema().read_table({"file": ["large.jpg"]})
    assert torch.equal(photo.batch(photo.contents(cells)[1]), photo.batch(photo.sources(cells)))


def numbered(calls, kill_at=None):
    """The embeddings of 40 cells. Each is its own number, and the id of the process that made it."""

    def embed(places):
        calls.append(places)
        if len(calls) == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)
        return np.array([[place, os.getpid()] for place in places])

    return embeddings("test", [bytes([key]) for key in range(40)], lambda device: embed, 4, "cells")


def test_a_kill_loses_one_batch(frame):
    (process := fork(numbered, [], 8)).join()
    assert process.exitcode == -signal.SIGKILL
    assert numbered(calls := [])[:, 0].tolist() == list(range(40))
    assert len(calls) == 3


def test_processes_that_write_at_once_get_the_same_values(frame):
    for process in [fork(lambda name=name: np.save(name, numbered([]))) for name in "abc"]:
        process.join()
    assert all(np.array_equal(np.load(f"{name}.npy"), numbered(None)) for name in "abc")


def test_without_a_cache_each_cell_is_embedded_once_in_memory_with_one_warning(table, notes):
    expected = table().dataset("all").inputs
    os.environ["MWGRAD_CACHE"] = os.path.abspath("shop.csv/cache")
    notes.clear()
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("default")
        torch.testing.assert_close(table().dataset("all").inputs, expected, equal_nan=True)
    assert notes.text.count("They are kept in memory") == 2
    assert sum("MWGRAD_CACHE" in str(warning.message) for warning in warned) == 1


def test_embedding_says_how_much_time_is_left(frame, monkeypatch, capsys):
    def embed(places):
        time.sleep(0.11)  # tqdm draws at most every tenth of a second.
        return np.zeros((1, 1))

    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    embeddings("test", [b"a", b"b"], lambda device: embed, 1, "cells")
    assert re.search(r"Embedding cells: +50%.* 1/2 \[00:0\d<00:0\d", capsys.readouterr().err)


# Which weights


@pytest.mark.parametrize("finetune", [False, True])
def test_a_checkpoint_finds_a_copy_of_its_encoder_and_refuses_another(finetune, table, encoders, tmp_path):
    folder = shutil.copytree(encoders["text_encoder"], tmp_path / "theirs" / "words")
    model = fitted(table(inputs=["review"], text_encoder=folder, finetune=finetune))
    texts = ["good food", "", "bad " * 100]

    def predicted():
        return mw.load("model.ckpt").predict(texts)["mood"].mean

    expected = model.predict(texts)["mood"].mean
    shutil.move(folder, "moved")
    with pytest.raises(FileNotFoundError, match="in the working directory as words"):
        predicted()
    shutil.move("moved", "words")
    torch.testing.assert_close(predicted(), expected)
    other = save_text_encoder(folder, 1)
    with pytest.raises(ValueError, match="trained with another encoder"):
        predicted()
    shutil.move(other, "other")
    with pytest.raises(ValueError, match="other has other weights"):
        quiet_trainer().test(model, table(inputs=["review"], text_encoder="other"))


def test_a_download_is_announced_first_happens_once_and_brings_no_code(encoders, monkeypatch, capsys, tmp_path):
    source, repository = Path(shutil.copytree(encoders["text_encoder"], "source")), tmp_path / "hub/models--acme--words"
    (source / "modeling.py").touch()
    commit, announced = "c" * 40, []

    def download(name, revision, allow_patterns):
        announced.append("Downloading the encoder acme/words" in capsys.readouterr().err)
        for folder in (repository / "refs", snapshot := repository / "snapshots" / commit):
            folder.mkdir(parents=True, exist_ok=True)
        (repository / "refs" / "main").write_text(commit)
        for file in (file for pattern in allow_patterns for file in source.glob(pattern)):
            shutil.copy(file, snapshot)
        return str(snapshot)

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    with pytest.raises(OSError, match=r"cannot be downloaded.*hf download acme/words"):  # the tests are offline
        encoder_files("acme/words")
    capsys.readouterr()
    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    files = encoder_files("acme/words")
    assert (files.name, files.fingerprint) == (f"acme/words@{commit}", encoder_files("source").fingerprint)
    assert encoder_files("acme/words") == encoder_files(files.name, files.fingerprint) == files
    assert announced == [True, False]
    assert not list(files.folder.glob("*.py"))


def test_an_encoders_code_is_never_run(encoders):
    folder = Path(shutil.copytree(encoders["text_encoder"], "custom"))
    (folder / "custom.py").write_text("open('ran', 'w').close()")
    config = json.loads((folder / "config.json").read_text())
    config |= {"model_type": "custom", "auto_map": {"AutoConfig": "custom.Config", "AutoModel": "custom.Model"}}
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match="needs code from the hub, which is never run"):
        mw.TextBackbone("custom")
    assert not Path("ran").exists()


def test_an_encoder_that_is_unused_or_of_the_wrong_kind_is_named(table, encoders, notes):
    table(inputs=["price"]).prepare_data()
    assert "`text_encoder` is not used" in notes.text
    with pytest.raises(ValueError, match="has no tokeniser"):
        table(text_encoder=encoders["image_encoder"]).prepare_data()
    with pytest.raises(ValueError, match="not one of timm's models"):
        table(image_encoder=encoders["text_encoder"]).prepare_data()


@pytest.mark.parametrize("finetune", [False, True])
def test_an_unreadable_photo_is_named_before_training(finetune, table):
    Path("photos/45.png").write_bytes(Path("photos/45.png").read_bytes()[:200])  # its header is whole
    with pytest.raises(ValueError, match=r"row 47, column 'file': .*45\.png cannot be read"):
        table(finetune=finetune).prepare_data()
    Path("photos/45.png").unlink()
    with pytest.raises(ValueError, match=r"row 47, column 'file': 'photos/45\.png' is not a file"):
        table(finetune=finetune).prepare_data()


# Fine-tuning


def test_grouping_texts_by_length_changes_no_result(encoders, monkeypatch):
    monkeypatch.setattr(text_backbone, "TOKENS_PER_GROUP", 12)
    backbone, rows = mw.TextBackbone(encoders["text_encoder"]).eval(), [list(range(2, 2 + n)) for n in (3, 9, 2, 6, 4)]
    alone = torch.cat([backbone(torch.tensor([row])) for row in rows])
    torch.testing.assert_close(backbone(text_backbone.padded(rows)), alone)


def test_texts_under_a_cpus_autocast_avoid_its_slow_fused_attention(encoders):
    backbone = mw.TextBackbone(encoders["text_encoder"]).eval()
    for is_mixed in (False, True):
        with torch.profiler.profile() as profile, torch.autocast("cpu", enabled=is_mixed):
            backbone(torch.tensor([[2, 5, 3]]))
        assert any("flash" in event.name for event in profile.events()) != is_mixed


def test_the_encoders_learn_at_their_lower_rate_and_the_first_layers_of_text_stay(table):
    data = table(finetune=True)
    torch.manual_seed(0)
    before = untrained(data).state_dict()
    torch.manual_seed(0)
    model = fitted(data)
    moves = {name: (value - before[name]).abs().max().item() for name, value in model.named_parameters()}

    def largest(part):
        return max(move for name, move in moves.items() if part in name)

    assert largest("text.network.embeddings") == largest("layer.0") == 0
    # AdamW's first step moves a parameter by the learning rate.
    rate = largest("heads") * model.spec["backbone_lr_factor"]
    assert [largest("layer.1"), largest("encoders.image")] == pytest.approx([rate, rate], rel=0.03)
    assert rate < largest("heads") / 2


def test_a_schedule_that_would_undo_the_backbones_rate_is_refused():
    def fit(rate):
        schedule = partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=rate)
        model = tiny_model(backbone=tiny_backbone, backbone_lr_factor=0.1, lr_scheduler=schedule)
        quiet_trainer().fit(model, loader(*tiny_data()))

    fit([0.1, 0.01])
    with pytest.raises(ValueError, match="undoes backbone_lr_factor"):
        fit(0.1)


def test_photos_stream_from_disk_and_only_training_changes_them(table):
    data = table(inputs=["file"], finetune=True)
    train, whole, rows = data.dataset("train"), data.dataset("all"), torch.arange(8)
    assert data.train_dataloader().num_workers > 0 or sys.platform != "linux"
    assert torch.equal(whole.batch(rows, 0)[0], whole.batch(rows, 1)[0])
    assert torch.equal(train.batch(rows, 1)[0][2:4], train.batch(rows[2:4], 1)[0])
    assert not torch.equal(train.batch(rows, 0)[0], train.batch(rows, 1)[0])
    Image.new("RGB", (12, 16), "white").save("photos/0.png")
    assert train.batch(rows, 0)[0][0].unique().tolist() == [255]


@pytest.mark.parametrize("inputs", [["review"], ["file"], ["review", "file", "price"]])
def test_the_recipe_adapters_moves_adapters_in_each_encoder_and_stores_no_encoder(inputs, table):
    encoders = {
        f"{kind}_encoder": None for kind, name in {"text": "review", "image": "file"}.items() if name not in inputs
    }
    data = table(inputs=inputs, num_workers=0, **encoders)
    model, trainer = mw.TableRecipe(data, "adapters").model(), quiet_trainer(max_epochs=3, limit_val_batches=0)
    trainer.fit(model, data)
    trainer.save_checkpoint("model.ckpt", weights_only=False)
    layers = " ".join(model.ensemble.adapted.layers)
    assert ("query" in layers, "conv" in layers) == ("review" in inputs, "file" in inputs)
    assert not model.ensemble.adapted.runs_in_turn
    # An untrained ResNet scales its residual branches by zero, so only its shortcuts get a gradient.
    assert all(value.any() for name, value in model.ensemble.trunks.named_parameters() if "/conv" not in name)
    assert not any(
        "backbone.network" in key or "backbone.encoders" in key for key in torch.load("model.ckpt")["state_dict"]
    )
    rows = pd.read_csv("shop.csv")
    torch.testing.assert_close(mw.load("model.ckpt").predict(rows)["mood"].mean, model.predict(rows)["mood"].mean)
    if inputs == ["review"]:
        import peft
        import transformers

        model.save_adapters("folder", 3)
        encoder = transformers.AutoModel.from_pretrained(data.text_encoder)
        merged = peft.PeftModel.from_pretrained(encoder, "folder").merge_and_unload().encoder
        torch.testing.assert_close(merged.state_dict(), model.particle(3).backbone.network.encoder.state_dict())


@pytest.mark.parametrize("recipe", ["finetune", "adapters"])
def test_a_finetuned_run_resumes_exactly_predicts_and_exports(recipe, command, frame, monkeypatch, capsys):
    command += ["--recipe", recipe, "--data.batch_size", 16, "--trainer.max_epochs", 2]
    command += ["--trainer.callbacks", "tests.cli.faults.Fault"]
    mwgrad(*command, "--trainer.default_root_dir", "whole", "--data.num_workers", 0)
    monkeypatch.setenv("FAULT", "SIGINT@2")
    with pytest.raises(SystemExit):
        mwgrad(*command)
    assert checkpoint(newest_run())["global_step"] == 3
    monkeypatch.delenv("FAULT")
    mwgrad("train", "--ckpt_path", "last")
    assert_same_state(checkpoint(newest_run()), checkpoint(newest_run("whole")))
    assert not Path("cache").exists()

    last = newest_run() / "checkpoints" / "last.ckpt"
    mwgrad("predict", "shop.csv", "--ckpt_path", last, "--output", "out.csv", "--batch_size", 20, "--coverage", 0.5)
    mwgrad("export", "--ckpt_path", last)
    assert "text_0, an int64 tensor of shape (batch, 30); image_1, a float" in capsys.readouterr().out
    inputs = mw.load(last).ensemble.encoder.encode(frame).to("cpu")
    inputs["text_0"] = torch.nn.functional.pad(inputs["text_0"], (0, 30 - inputs["text_0"].shape[1]), value=-1)
    exported = torch.export.load("model.pt2").module()(inputs | {"image_1": inputs["image_1"] / 255})
    expected = pd.read_csv("out.csv")["colour_confidence"].tolist()
    assert exported["colour"]["confidence"].tolist() == pytest.approx(expected, abs=1e-4)


def test_two_ranks_finetune_as_one_does(command, encoders):
    """Without dropout and BatchNorm, which differ from rank to rank."""
    folder = Path(shutil.copytree(encoders["text_encoder"], "calm"))
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(
        json.dumps(config | {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0})
    )
    command += ["--recipe", "finetune", "--data.inputs", "[review, price]", "--data.text_encoder", "calm"]
    command += ["--model.trunk.input_dropout", 0, "--model.optimizer", "SGD", "--model.optimizer.lr", 0.5]
    command += ["--config", "methods/ensemble.yaml", "--trainer.max_epochs", 1]
    codes, output = forked([*command, "--trainer.devices", 2, "--data.batch_size", 8], *ranks("srun"))
    assert codes == [0, 0], output
    mwgrad(*command, "--data.batch_size", 16, "--trainer.default_root_dir", "one")
    assert_same_state(checkpoint(newest_run()), checkpoint(newest_run("one")), 1e-5)


@pytest.mark.parametrize("finetune", [False, True])
def test_a_model_of_photos_alone_takes_files_and_pil_images(finetune, table, frame):
    model = fitted(table(inputs=["file"], finetune=finetune, num_workers=0))
    expected = model.predict(frame[:2])["colour"].mean
    with Image.open(frame.file[0]) as first, Image.open(frame.file[1]) as second:
        torch.testing.assert_close(model.predict([first, second])["colour"].mean, expected)
    torch.testing.assert_close(model.predict(Path(frame.file[1]))["colour"].mean, expected[1:])
    mwgrad("predict", *frame.file[:2], "--ckpt_path", "model.ckpt", "--output", "out.csv")
    assert pd.read_csv("out.csv")["colour_confidence"].tolist() == pytest.approx(expected.amax(1).tolist(), abs=1e-4)


def test_finetuning_needs_text_or_photos(table):
    with pytest.raises(ValueError, match="this table has neither"):
        mw.TableRecipe(table(inputs=["price"], text_encoder=None, image_encoder=None), "finetune")
    with pytest.raises(ValueError, match="Name the photos in `inputs`"):
        table(image_column="file")


def test_streamed_rows_work_in_torchs_own_loaders(table, frame):
    frame.assign(weight=np.linspace(1, 2, len(frame))).to_csv("shop.csv", index=False)
    data = table(finetune=True, weight_column="weight")
    model, dataset = untrained(data).eval(), data.dataset("train")
    inputs, *rest = dataset.batch(torch.arange(6), 0)
    assert (len(inputs), len(rest)) == (3, 2)
    for plain_inputs, *plain_rest in plain_batches(dataset):
        torch.testing.assert_close(plain_rest, rest)
        torch.testing.assert_close(model.ensemble.features(plain_inputs), model.ensemble.features(inputs))
