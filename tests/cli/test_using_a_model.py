"""`load`, `predict`, `export` and `evaluate --plots`, on the stored checkpoints."""

import csv
import io
import json
import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningDataModule
from PIL import Image
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.files import as_json
from mtl_mwgrad.models.ensemble import Ensemble
from mtl_mwgrad.models.exporting import as_onnx, traced
from mtl_mwgrad.reports.predictions import Output, write_json
from tests.helpers import FIXTURES, PLANTS, loader, mwgrad, newest_run, python, quiet_trainer, saved, tiny_model

IMAGES, TABLE = (FIXTURES / "format_1" / run / "checkpoints" / "last.ckpt" for run in ("images", "table"))
NEW_TABLE = FIXTURES / "format_2" / "table" / "checkpoints" / "last.ckpt"


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_predict_reads_a_folder_of_images():
    overlays = mw.MultiFashionSample().dataset("test").batch(torch.arange(3), 0)[0]
    Path("mes images").mkdir()
    for name, overlay, mode in zip("abc", overlays, ("L", "RGB", "RGBA"), strict=True):
        Image.fromarray((overlay[0] * 255).round().byte().numpy()).convert(mode).save(f"mes images/{name}.png")
    mwgrad("predict", "--ckpt_path", IMAGES, "mes images", "--output", "out.csv", "--batch_size", 2)
    rows, model = read_csv("out.csv"), mw.load(IMAGES)
    expected = model.predict(overlays)["top_left"]
    assert [Path(row["file"]).name for row in rows] == ["a.png", "b.png", "c.png"]
    assert [row["top_left_prediction"] for row in rows] == [model.tasks["top_left"].classes[i] for i in expected.value]
    for key in ("confidence", "data_uncertainty", "model_uncertainty"):
        assert_close(torch.tensor([float(row[f"top_left_{key}"]) for row in rows]), getattr(expected, key))
    for output in ("out.npz", "out.json"):
        mwgrad("predict", "--ckpt_path", IMAGES, "mes images", "--output", output)
    with np.load("out.npz") as arrays:
        assert arrays["file"].tolist() == [row["file"] for row in rows]
        assert arrays["top_left/prediction"].tolist() == expected.value.tolist()
    assert [record["input"] for record in json.loads(Path("out.json").read_text())] == [
        {"file": r["file"]} for r in rows
    ]


def test_the_json_of_predictions_is_what_the_json_module_writes():
    numbers = [1 - 1e-8, 1 / 3, 12345678.0, 1e-5, -0.0, 1e22, np.nan, -np.inf]
    rounded = [1.0, 0.3333333, 12345680.0, 1e-5, -0.0, 1e22, None, None]
    names = ['"%s"\n', "é", None, True, 1.5, np.nan, "", "\\"]
    masks = np.arange(16).reshape(8, 2) % 3 == 0
    maps = np.arange(48).reshape(8, 2, 3)
    answers = {
        "100%": {"prediction": np.array(numbers), "confidence": np.array(numbers)},
        "kind": {"prediction": np.arange(8) % 2, "set": masks},
        "map": {"prediction": maps, "set": masks, "lower": np.empty((8, 0))},
    }
    tasks = {"100%": mw.Regression(), "kind": mw.Classification(2, classes=["a", "ß"]), "map": mw.Regression()}
    far_outside = [["x", "y"][: row % 3] for row in range(8)]
    output = Output({"row": list(range(8)), "%d": names}, answers, tasks, far_outside)
    file = io.BytesIO()
    write_json([output.part(slice(0, 3)), output.part(slice(3, 8))], file)

    expected = []
    for row in range(8):
        of_tasks = {
            "100%": {"prediction": numbers[row], "confidence": rounded[row]},
            "kind": {"prediction": "aß"[row % 2], "set": np.array(["a", "ß"])[masks[row]].tolist()},
            "map": {"prediction": maps[row].tolist(), "set": masks[row].tolist(), "lower": []},
        }
        expected.append({"input": {"row": row, "%d": names[row]}, "tasks": of_tasks, "far_outside": far_outside[row]})
    assert file.getvalue().decode() == as_json(expected)


def test_predict_takes_columns_in_any_order_and_unseen_categories():
    frame = pd.read_csv(PLANTS)[["soil", "light", "water"]].head(3).assign(id=["=1+1", "-2+3", "é"])
    frame.loc[2, "soil"] = "moon dust"
    frame.rename(columns=str.upper).to_csv("new.csv", index=False, sep=";", decimal=",")
    for output in ("out.csv", "out.json"):
        mwgrad("predict", "--ckpt_path", TABLE, "new.csv", "--keep", "id", "--output", output)
    records = json.loads(Path("out.json").read_text(encoding="utf-8"))
    heights = [record["tasks"]["height"]["prediction"] for record in records]
    assert heights == pytest.approx(mw.load(TABLE)(frame)["height"].tolist())
    assert records[0]["input"] == {"row": 2, "id": "=1+1"}
    assert [row["id"] for row in read_csv("out.csv")] == ["'=1+1", "'-2+3", "é"]


def test_a_table_of_image_paths_trains_and_predicts():
    Path("set/pictures").mkdir(parents=True)
    for row in range(40):
        Image.new("RGB", (10 + row, 12), ("red", "blue")[row % 2]).save(f"set/pictures/{row}.jpg")
    rows = "".join(f"pictures/{row}.jpg,{('=red', 'blue')[row % 2]}\n" for row in range(40))
    Path("set/labels.csv").write_text("photo,colour\n" + rows)
    data = ["--data", "TableDataModule", "--data.path", "set/labels.csv", "--data.targets", "{colour: binary}"]
    data += ["--data.image_column", "photo", "--data.image_size", 8, "--data.batch_size", 8]
    mwgrad("train", *data, "--model.num_particles", 2, "--trainer.max_epochs", 8, "--trainer.precision", 32)
    mwgrad(
        "predict", "--ckpt_path", newest_run() / "checkpoints" / "best.ckpt", "set/labels.csv", "--output", "out.csv"
    )
    assert [row["colour_prediction"] for row in read_csv("out.csv")] == ["'=red", "blue"] * 20


@pytest.mark.filterwarnings("error::UserWarning")
def test_exported_programs_run_without_this_package():
    cases = {"images": (IMAGES, torch.rand(5, 1, 36, 36)), "table": (TABLE, pd.read_csv(PLANTS).head(30))}
    expected = {}
    for name, (path, raw) in cases.items():
        mwgrad("export", "--ckpt_path", path, "--output", f"{name}.pt2")
        model = mw.load(path)
        inputs = model.ensemble.encoder.encode(raw)
        batches = [inputs[:1], inputs]
        torch.save(batches, f"{name}.in")
        expected[name] = [{task: own._asdict() for task, own in model.predict(x).items()} for x in batches]
    script = """
import sys, torch
sys.modules["mtl_mwgrad"] = None
programs = {name: torch.export.load(f"{name}.pt2").module() for name in ("images", "table")}
torch.save({name: [program(x) for x in torch.load(f"{name}.in")] for name, program in programs.items()}, "out")
"""
    python("-c", script)
    assert_close(torch.load("out"), expected, equal_nan=True)


@pytest.mark.parametrize("path", [IMAGES, NEW_TABLE], ids=["images", "table"])
def test_onnx_gives_the_models_answers_at_any_batch_size(path):
    mwgrad("export", "--ckpt_path", path, "--output", "model.onnx")
    model, session = mw.load(path), onnxruntime.InferenceSession("model.onnx")
    inputs = torch.rand(5, 1, 36, 36) if path == IMAGES else model.ensemble.encoder.encode(PLANTS)
    if path != IMAGES:
        inputs[1] = torch.nan
    for x in (inputs[:1], inputs):
        names = [output.name for output in session.get_outputs()]
        answers = dict(zip(names, map(torch.from_numpy, session.run(None, {"inputs": x.numpy()})), strict=True))
        expected = {
            f"{task}/{key}": own for task, fields in model.predict(x).items() for key, own in fields._asdict().items()
        }
        assert_close(answers, expected, equal_nan=True, rtol=1e-4, atol=1e-4)


def test_predict_adds_intervals_and_sets(capsys):
    mwgrad("predict", "--ckpt_path", NEW_TABLE, PLANTS, "--coverage", 0.8, "--output", "out.csv")
    rows, model = read_csv("out.csv"), mw.load(NEW_TABLE)
    regions = model.intervals(PLANTS, 0.8)
    assert [[float(row[f"height_{end}"]) for row in rows] for end in ("lower", "upper")] == [
        own.tolist() for own in regions["height"]
    ]
    classes = pd.Series(model.tasks["habit"].classes)
    assert [row["habit_set"] for row in rows] == ["|".join(classes[own]) for own in regions["habit"].numpy()]
    with pytest.raises(SystemExit):
        mwgrad("predict", "--ckpt_path", TABLE, PLANTS, "--coverage", 0.8)
    assert "never validated" in capsys.readouterr().err


def test_names_stay_text_and_far_inputs_are_marked_in_every_format(monkeypatch):
    classes, task = ["007", "1e3", "=1+1", "a|b", "$x^$"], "$cost_{$/" + "値" * 90
    frame = pd.DataFrame({"area": np.arange(100.0) % 5, task: classes * 20, "file": ["007", "NA"] * 50})
    frame.to_csv("table.csv", index=False)
    data = mw.TableDataModule("table.csv", {task: "classification"}, inputs=["area"], val_fraction=0.3)
    model = tiny_model(tasks=data.tasks, trunk=partial(mw.MLP, in_features=1, feature_dim=4))
    (trainer := quiet_trainer()).fit(model, data)
    checkpoint = ["--ckpt_path", saved(trainer), "--trust"]
    frame = frame.head(3).assign(area=[0.0, 500.0, 3.0])
    frame.to_csv("new.csv", index=False)
    names = np.array(model.tasks[task].classes)
    sets = [names[row].tolist() for row in model.intervals(frame, 0.8, per_class=True)[task].numpy()]
    assert sorted(names) == sorted(classes)

    runs, features = [], Ensemble.features
    monkeypatch.setattr(Ensemble, "features", lambda *arguments: runs.append(1) or features(*arguments))
    for output in ("out.csv", "out.json", "out.npz"):
        mwgrad(
            "predict", *checkpoint, "new.csv", "--keep", "file", "--coverage", 0.8, "--per_class", "--output", output
        )
    assert len(runs) == 3
    rows, records = read_csv("out.csv"), json.loads(Path("out.json").read_text(encoding="utf-8"))
    assert [(row["file"], row["far_outside"]) for row in rows] == [("007", ""), ("NA", "area"), ("007", "")]
    cells = [re.split(r"(?<!\\)\|", row[f"{task}_set"].removeprefix("'")) for row in rows]
    assert [[name.replace("\\|", "|") for name in cell] for cell in cells] == sets
    assert [record["tasks"][task]["set"] for record in records] == sets
    assert [record["far_outside"] for record in records] == [[], ["area"], []]
    with np.load("out.npz") as arrays:
        assert (arrays["file"].tolist(), arrays["far_outside"].tolist()) == (["007", "NA", "007"], ["", "area", ""])
        assert [arrays[f"{task}/classes"][row].tolist() for row in arrays[f"{task}/set"]] == sets
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        mwgrad("evaluate", *checkpoint, "--plots", "plots")
    assert len(list(Path("plots").iterdir())) == 4


def test_a_logarithmic_task_exports_beside_a_plain_one():
    tasks = {"price": mw.Regression(3.0, 2.0, minimum=0, log_offset=1.0), "plain": mw.Regression(-5.0, 2.0)}
    model, x = tiny_model(tasks=tasks), torch.randn(5, 3)
    expected = [field for prediction in model.predict(x).values() for field in prediction]
    session = onnxruntime.InferenceSession(as_onnx(traced(model.ensemble, x[:2]), "{}", ["inputs"], list(tasks)))
    answers = list(map(torch.from_numpy, session.run(None, {"inputs": x.numpy()})))
    assert_close(answers, expected, equal_nan=True, rtol=1e-4, atol=1e-4)


def small_backbone():
    return torch.nn.Conv2d(1, 4, 2, stride=2)


class EveryKind(LightningDataModule):
    def __init__(self):
        super().__init__()
        self.tasks = {"mask": mw.Segmentation(2), "depth": mw.DenseRegression()}
        self.tasks |= {"signs": mw.MultiLabel(2, ["p", "q"]), "sizes": mw.Regression(size=2)}
        self.x = torch.randn(24, 1, 4, 6, generator=torch.Generator().manual_seed(0))

    def train_dataloader(self):
        maps, corner = self.x[:, 0], self.x[:, 0, 0, :2]
        dense = {"mask": (maps > 0).long(), "depth": maps.masked_fill(maps > 1, torch.nan)}
        return {"dense": loader(self.x, dense), "flat": loader(self.x[:16], {"signs": corner > 0, "sizes": corner})}

    val_dataloader = test_dataloader = train_dataloader


def test_every_kind_is_predicted_plotted_and_exported(capsys):
    networks = ["--model.backbone", f"{__name__}.small_backbone", "--model.feature_dim", 4, "--model.num_particles", 2]
    mwgrad("train", "--data", f"{__name__}.EveryKind", *networks, "--trainer.max_epochs", 1, "--trainer.precision", 32)
    path, x = newest_run() / "checkpoints" / "best.ckpt", EveryKind().x
    model, checkpoint = mw.load(path, trust=True), ["--ckpt_path", path, "--trust"]
    expected = {name: own._asdict() for name, own in model.predict(x).items()}
    np.save("x.npy", x.numpy())

    mwgrad("predict", *checkpoint, "x.npy", "--output", "out.npz", "--coverage", 0.8, "--batch_size", 7)
    with np.load("out.npz") as arrays:
        assert_close(arrays["depth/model_uncertainty"], expected["depth"]["model_uncertainty"].numpy())
        assert arrays["mask/set"].shape == (24, 2, 4, 6)
    mwgrad("predict", *checkpoint, "x.npy", "--output", "out.csv", "--task", "signs", "--task", "sizes")
    rows = read_csv("out.csv")
    assert [int(row["signs_q_prediction"]) for row in rows] == expected["signs"]["value"][:, 1].tolist()
    assert [float(row["sizes_0_prediction"]) for row in rows] == pytest.approx(
        expected["sizes"]["value"][:, 0].tolist(), abs=1e-5
    )
    with pytest.raises(SystemExit):
        mwgrad("predict", *checkpoint, "x.npy")
    assert "'mask' predicts a map" in capsys.readouterr().err

    mwgrad("evaluate", *checkpoint, "--plots", "plots")
    assert {"mask_maps", "depth_maps", "signs_confusion", "sizes_scatter"} <= {
        own.stem for own in Path("plots").iterdir()
    }
    mwgrad("export", *checkpoint, "--input_shape", 1, 4, 6)
    assert_close(torch.export.load("model.pt2").module()(x), expected, equal_nan=True)


def test_evaluate_draws_three_plots_for_each_task():
    mwgrad("evaluate", "--ckpt_path", TABLE, "--data.path", PLANTS, "--split", "all", "--plots", "plots")
    drawn = {path.stem for path in Path("plots").iterdir() if len(Image.open(path).getcolors(10**6)) > 50}
    expected = {f"{task}_{kind}" for task in ("habit", "flowers") for kind in ("reliability", "confusion", "coverage")}
    assert drawn == expected | {"overview", "agreement", "height_reliability", "height_scatter", "height_coverage"}
