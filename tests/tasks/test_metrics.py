import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch.callbacks import ModelCheckpoint
from torchmetrics import MeanAbsolutePercentageError, R2Score, classification
from torchmetrics.functional import classification as functional
from torchmetrics.image import PeakSignalNoiseRatio
from torchmetrics.segmentation import DiceScore

import mtl_mwgrad as mw
from mtl_mwgrad.reports.metrics_table import metrics_table
from mtl_mwgrad.scoring.scoreboard import mean_score
from mtl_mwgrad.tasks.metrics import AUROC, AveragePrecision
from tests.helpers import loader, quiet_trainer, scored, tiny_data, tiny_model


def adding(task, metric):
    def make_metrics(self):
        return type(self).__mro__[1].make_metrics(self) | {"added": metric}

    task.__class__ = type("Adding", (type(task),), {"make_metrics": make_metrics})
    return task


def test_rare_classes_get_torchmetrics_figures():
    x, targets = tiny_data(60)
    targets |= {"c": (x[:, 2] > 1).long().masked_fill(x[:, 0] > 1, -100)}
    model = tiny_model(tasks={"b": mw.Binary(), "a": mw.Classification(3), "c": mw.Binary()})
    figures, means = scored(model, x, targets), model(x)
    for key, name in {"auroc": "auroc", "average_precision": "average_precision", "f1": "f1_score"}.items():
        for task in "bc":
            expected = getattr(functional, f"binary_{name}")(means[task][:, 1], targets[task], ignore_index=-100)
            assert figures[task][key] == pytest.approx(expected.item(), abs=1e-6)
        expected = getattr(functional, f"multiclass_{name}")(means["a"], targets["a"], 3)
        assert figures["a"][key] == pytest.approx(expected.item(), abs=1e-6)


@given(st.integers(0, 1000))
def test_rankings_with_ties_are_torchmetrics(seed):
    generator = torch.Generator().manual_seed(seed)
    shares = torch.randint(6, (30, 3), generator=generator) / 5
    labels, labelled = torch.rand(2, 30, 3, generator=generator) < 0.6
    labels[0], labels[1], labelled[:2] = True, False, True
    marked = labels.long().masked_fill(~labelled, -100)
    for kind, theirs in {
        AUROC: functional.multilabel_auroc,
        AveragePrecision: functional.multilabel_average_precision,
    }.items():
        (metric := kind(3, 2)).update(torch.stack([1 - shares, shares], -1), labels.long(), labelled)
        torch.testing.assert_close(metric.compute().float(), theirs(shares, marked, 3, None, ignore_index=-100))


def test_one_class_is_undefined_and_stays_out_of_the_mean():
    x, targets = tiny_data()
    tasks = {"b": mw.Binary(), "never": adding(mw.Binary(), classification.BinaryAUROC()), "columns": mw.MultiLabel(2)}
    targets |= {"never": torch.zeros(32), "columns": torch.stack([targets["b"], 0 * targets["b"]], 1)}
    model, trainer = tiny_model(tasks=tasks), quiet_trainer()
    (logged,) = trainer.test(model, loader(x, targets), verbose=False)
    figures = model.report["tasks"]
    assert [figures["never"][key] for key in ("auroc", "average_precision", "f1", "added")] == [None] * 4
    assert figures["columns"]["auroc"] == pytest.approx(
        functional.binary_auroc(model(x)["columns"][:, 0], targets["b"]).item()
    )
    assert logged["test/auroc"] == pytest.approx((figures["b"]["auroc"] + figures["columns"]["auroc"]) / 2)
    lines = {line.split()[0]: line.split()[1] for line in metrics_table(model.report).splitlines()[2:]}
    assert (lines["task"], lines["never"], lines["mean"]) == ("AUROC", "undefined", f"{logged['test/auroc']:.4f}")


def test_an_added_metric_gets_the_labelled_entries_in_its_own_form():
    x, _ = tiny_data()
    signs = (x > 0).long().masked_fill(x.roll(1, 0) > 1, -100)
    tasks = {
        "sign": adding(mw.Binary(), classification.BinaryAUROC()),
        "two": adding(mw.Binary(), classification.MulticlassAUROC(2)),
        "signs": adding(mw.MultiLabel(3), classification.MultilabelAUROC(3)),
        "mass": adding(mw.Regression(4000, 500), MeanAbsolutePercentageError()),
    }
    targets = {"sign": signs[:, 0], "two": signs[:, 0], "signs": signs, "mass": 4000 + 500 * x[:, 0]}
    model = tiny_model(tasks=tasks)
    figures = scored(model, x, targets)
    for name in ("sign", "two", "signs"):
        assert figures[name]["added"] == pytest.approx(figures[name]["auroc"], abs=1e-6)
    assert figures["mass"]["added"] == pytest.approx(
        (model(x)["mass"] / targets["mass"] - 1).abs().mean().item(), rel=1e-4
    )


@pytest.mark.filterwarnings("ignore:DiceScore metric currently defaults")
def test_a_metric_for_images_gets_a_segmentations_labelled_pixels():
    x = torch.randn(4, 4, 3, 3)
    labels = (x[:, 0] > 0).long().masked_fill(x[:, 1] > 1, -100)
    task = adding(mw.Segmentation(2), DiceScore(2, average="micro", input_format="index"))
    model = tiny_model(tasks={"y": task}, trunk=torch.nn.Identity)
    hits = (model.predict(x)["y"].value == labels).sum((1, 2)) / (labels >= 0).sum((1, 2))
    assert scored(model, x, {"y": labels})["y"]["added"] == pytest.approx(hits.mean().item())


def test_one_tasks_outliers_do_not_decide_the_score():
    """The later state is far better on two tasks, and has grown sure of itself on a third that has an outlier."""
    early = {name: {"mae": 1.0, "nll": 1.4, "loss": 0, "labels": 9} for name in "abc"}
    late = {name: {"mae": 0.2, "nll": -0.2, "loss": 0, "labels": 9} for name in "ab"}
    late["c"] = {"mae": 1.0, "nll": 80.0, "loss": 0, "labels": 9}
    tasks = dict.fromkeys("abc", mw.Regression())
    assert mean_score(late, tasks) - mean_score(early, tasks) == pytest.approx(2 * math.log(0.2) / 3)


def test_many_tasks_show_their_mean_and_their_ends():
    x, _ = tiny_data(40)
    targets = {f"t{index}": (x @ torch.randn(3) > 0).long() for index in range(33)}
    model, trainer = tiny_model(tasks=dict.fromkeys(targets, mw.Binary())), quiet_trainer(log_every_n_steps=1)
    trainer.fit(model, loader(x, targets, 20), loader(x, targets, 40))
    assert list(trainer.progress_bar_metrics) == ["train/auroc"]
    figures = model.report["tasks"]
    assert trainer.callback_metrics["val/t7/auroc"] == pytest.approx(figures["t7"]["auroc"])
    ranked, lines = sorted(figures, key=lambda name: -figures[name]["auroc"]), metrics_table(model.report).splitlines()
    assert [line.split()[0] for line in lines[3:-2]] == [*ranked[:5], "...", *ranked[-5:], "mean"]
    assert "metrics.json" in lines[-1]


def test_a_metric_that_cannot_skip_an_entry_gets_whole_rows_and_says_so():
    x = torch.randn(6, 4, 2, 3)
    sizes, depth = x[:, 0, 0].clone(), x[:, 1].clone()
    sizes[0, 1] = depth[0, 1] = torch.nan
    tasks = {"sizes": adding(mw.Regression(size=3), R2Score())}
    tasks["depth"] = adding(mw.DenseRegression(), PeakSignalNoiseRatio(data_range=1.0))
    model = tiny_model(tasks=tasks, trunk=torch.nn.Identity)
    with pytest.warns(UserWarning, match="'added' of the task 'sizes' leaves out the partly labelled rows") as told:
        figures = scored(model, x, {"sizes": sizes, "depth": depth})
    assert not any("'depth'" in str(warning.message) for warning in told)
    assert figures["sizes"]["added"] == pytest.approx(R2Score()(model(x)["sizes"][1:], sizes[1:]).item(), rel=1e-4)
    assert figures["depth"]["added"] == pytest.approx(-20 * math.log10(figures["depth"]["rmse"]), rel=1e-4)


def test_a_metrics_form_follows_from_its_kind_and_a_misfit_is_explained():
    x, targets = tiny_data()
    error_rate = 1 - classification.BinaryAccuracy()
    figures = scored(tiny_model(tasks={"b": adding(mw.Binary(), error_rate)}), x, targets)["b"]
    assert figures["added"] == pytest.approx(1 - figures["accuracy"])
    with pytest.raises(
        ValueError, match=r"'added' of the task 'a' does not take .* \(32, 3\) and \(32,\).*metric_inputs"
    ):
        scored(tiny_model(tasks={"a": adding(mw.Classification(3), classification.BinaryAccuracy())}), x, targets)


def test_a_logged_step_leaves_no_stale_epoch_for_the_checkpoints(tmp_path):
    checkpoints = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    quiet_trainer(max_epochs=2, enable_checkpointing=True, callbacks=[checkpoints]).fit(
        tiny_model(), loader(*tiny_data(8))
    )
    assert sorted(path.stem for path in tmp_path.glob("*.ckpt")) == ["epoch=0", "epoch=1"]
