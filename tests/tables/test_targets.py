"""What a table decides about its targets, and what a model keeps of that."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.tables.reading import source
from tests.helpers import mwgrad, newest_run, quiet_trainer, saved


def frame(rows=60, **columns):
    x = np.random.default_rng(0).normal(size=rows)
    return pd.DataFrame({"x": x} | {name: np.resize(values, rows) for name, values in columns.items()})


def fitted(data):
    model = mw.MWGraDModule(partial(mw.MLP, **data.encoder.trunk_arguments), data.tasks, num_particles=2)
    (trainer := quiet_trainer()).fit(model, data)
    return mw.load(saved(trainer))


@pytest.mark.parametrize(
    ("labels", "positive", "classes"),
    [
        (["fraud", "ok", "ok"], None, ["ok", "fraud"]),
        (["spam", "ham", "ham"], None, ["ham", "spam"]),
        (["Yes", "Yes", "No"], None, ["No", "Yes"]),
        ([True, True, False], None, ["False", "True"]),
        ([1, 1, 0], None, ["0", "1"]),
        (["fraud", "ok", "ok"], "OK", ["fraud", "ok"]),
        (["yes", "no", "no"], False, ["yes", "no"]),  # as YAML reads `no`
        ([1, 0, 0], 0, ["1", "0"]),
    ],
)
def test_the_positive_class(labels, positive, classes, caplog):
    caplog.set_level("INFO", "mtl_mwgrad")
    table = frame(y=labels)
    data = mw.TableDataModule(table, {"y": "binary"}, positive=None if positive is None else {"y": positive})
    assert data.tasks["y"].classes == classes
    assert data.dataset("all").targets["y"].tolist() == (table.y.astype(str) == classes[1]).astype(int).tolist()
    assert f"y (positive: {classes[1]})" in caplog.text
    assert "give it the kind binary" not in caplog.text


@pytest.mark.parametrize(("labels", "is_noted"), [(["fraud", "ok", "ok"], True), (["spam", "ham", "ham"], False)])
def test_a_classification_of_two_says_if_its_figures_are_of_the_common_class(labels, is_noted, caplog):
    caplog.set_level("INFO", "mtl_mwgrad")
    assert mw.TableDataModule(frame(y=labels), {"y": "classification"}).tasks["y"].classes == sorted(set(labels))
    assert ("give it the kind binary" in caplog.text) == is_noted


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"positive": {"y": "maybe"}}, "Choose one of: a, b"),
        ({"positive": {"z": "a"}}, "no binary target"),
        ({"log_targets": ["z"]}, "no logarithm"),
        ({"weight_column": "w"}, "row 2, column 'w'.*no weight"),
    ],
)
def test_what_cannot_be_is_named(arguments, message):
    table = frame(y=["a", "b"], z=[-1.0, 2.0, 3.0], w=[1, -1])
    with pytest.raises(ValueError, match=message):
        mw.TableDataModule(table, {"y": "binary", "z": "regression"}, **arguments).prepare_data()


def test_a_weight_column_is_the_batchs_third_item_and_no_input():
    data = mw.TableDataModule(frame(y=[1.0, 2.0], w=[3, 5]), {"y": "regression"}, weight_column="w")
    _, targets, weights = next(iter(data.train_dataloader()))
    assert weights.tolist() == (2 * targets["y"] + 1).tolist()
    assert data.encoder.columns == ["x"]


def test_only_a_target_that_is_never_negative_gets_a_minimum_or_a_logarithm():
    table = frame(200).assign(price=lambda t: np.exp(2 * t.x), level=lambda t: t.x + 9, change=lambda t: t.x**3)
    data = mw.TableDataModule(table, dict.fromkeys(["price", "level", "change"], "regression"))
    assert [task.minimum for task in data.tasks.values()] == [0, 0, None]
    assert data.long_tailed_targets == ["price"]
    data.learn_on_log_scale(["price"])
    assert (data.tasks["price"].mean, data.tasks["price"].std) == pytest.approx((0, 2), abs=0.3)
    assert mw.TableDataModule(table, data.targets, log_targets=["price"]).schema == data.schema


def test_numbered_classes_are_names():
    model = fitted(mw.TableDataModule(frame(grade=[0, 1, 2]), {"grade": "classification"}))
    second = mw.TableDataModule(frame(grade=[1, 2, 3]), {"grade": "classification"})
    with pytest.raises(ValueError, match="'3' is none of the model's classes"):
        quiet_trainer().test(model, second)
    assert model.tasks["grade"].classes == ["0", "1", "2"]
    tasks = mw.TableDataModule(frame(grade=[1, 2, 3]), {"grade": "classification"}).tasks
    tuned = mw.load("model.ckpt", tasks=tasks, strict=False)
    assert tuned.ensemble.untrained == {"grade"}  # the head is new


@pytest.mark.parametrize("route", ["command", "python"])
def test_kept_heads_start_out_predicting_what_they_did(route):
    targets = {"price": "regression", "cost": "regression", "sold": "binary"}
    table = frame(200).assign(price=lambda t: 100 + 20 * t.x, cost=lambda t: np.exp(t.x))
    table["sold"] = np.where(table.x > 0.3, "early", "late")  # which is the rarer one changes in the second table
    model = fitted(mw.TableDataModule(table, targets, log_targets=["cost"]))
    table[table.x > 0].to_csv("dear.csv", index=False)
    if route == "command":
        flags = ["--data", "TableDataModule", "--data.path", "dear.csv", "--data.targets", str(targets)]
        mwgrad("train", "--init_from", "model.ckpt", *flags, "--model.optimizer.lr", 1e-12, "--trainer.max_epochs", 1)
        tuned = mw.load(newest_run() / "checkpoints" / "last.ckpt")
    else:
        tasks = mw.TableDataModule("dear.csv", targets, positive={"sold": "early"}).tasks
        tuned = mw.load("model.ckpt", tasks=tasks, strict=False)
    assert_close(tuned(table), model(table), rtol=1e-4, atol=1e-4)


def test_weights_keep_their_positive_class_under_a_table_that_guesses_the_other():
    table = frame(y=["fraud", "ok", "ok"])
    first = fitted(mw.TableDataModule(table, {"y": "binary"}, positive={"y": "ok"}))
    data = mw.TableDataModule(table, {"y": "binary"})
    model = mw.MWGraDModule(partial(mw.MLP, **data.encoder.trunk_arguments), data.tasks, num_particles=2)
    model.load_state_dict(first.state_dict())
    for each in (first, model):
        quiet_trainer().test(each, data, verbose=False)
    assert model.report["positive_classes"] == {"y": "ok"}
    assert model.report["tasks"]["y"].items() <= first.report["tasks"]["y"].items()  # only `first` is calibrated


def test_inputs_far_outside_training_are_named(caplog):
    encoder = mw.TableDataModule(frame(y=[1.0, 2.0], z=[0, 10, 5]), {"y": "regression"}).encoder
    assert encoder.far_outside(encoder.encode({"x": [0, 1], "z": [11, None]})) == [[], []]
    assert "far outside" not in caplog.text
    assert encoder.far_outside(encoder.encode({"x": [0, -50, 50], "z": [5, 5, 20]})) == [[], ["x"], ["x", "z"]]
    assert "1 in z (trained on 0 to 10)" in caplog.text


@pytest.mark.parametrize("kind", ["classification", "multilabel"])
@pytest.mark.parametrize(
    ("labels", "classes", "last"),
    [(["AA", "Aa", "aa"], ["AA", "Aa", "aa"], 2), (["elm"] * 30 + ["oak"] * 29 + ["ELM"], ["elm", "oak"], 0)],
)
def test_letter_case_keeps_classes_apart_and_a_slip_is_forgiven(kind, labels, classes, last):
    data = mw.TableDataModule(frame(y=labels), {"y": kind})
    label = data.dataset("all").targets["y"][-1]
    assert data.tasks["y"].classes == classes
    assert (label.argmax() if kind == "multilabel" else label) == last


@pytest.mark.parametrize("kind", ["classification", "multilabel"])
def test_two_frequent_spellings_of_a_class_are_asked_about(kind):
    table = frame(y=["elm", "oak", "Elm"])
    with pytest.raises(ValueError, match=r"row 3, column 'y'.*letter case.*`categorical`"):
        mw.TableDataModule(table, {"y": kind}).prepare_data()
    assert mw.TableDataModule(table, {"y": kind}, categorical=["y"]).tasks["y"].classes == ["elm", "Elm", "oak"]


@pytest.mark.parametrize(
    ("kind", "labels", "word"),
    [
        ("classification", ["EU", "AS", "NA"], "NA"),
        ("classification", ["+", "++", "-"], "-"),
        ("binary", ["+", "+", "-"], "-"),
        ("classification", ["noun", "verb", "."], "."),
        ("classification", ["mild", "severe", "None"], "None"),
        ("multilabel", ["EU", "AS|EU", "NA"], "NA"),
        ("multilabel", ["EU", "AS", "EU|NA"], "NA"),
    ],
)
def test_a_class_that_is_spelled_like_a_missing_value_is_asked_about(kind, labels, word):
    table = partial(mw.TableDataModule, frame(y=labels), {"y": kind})
    with pytest.raises(ValueError, match=r"row 3, column 'y'.*a class or a missing label.*`missing_values`"):
        table().prepare_data()
    assert word in table(missing_values=[]).tasks["y"].classes
    if kind != "binary":
        assert set(table(missing_values=[word]).tasks["y"].classes) == {*"|".join(labels).split("|")} - {word}


@pytest.mark.parametrize(
    ("kind", "labels", "sizes", "is_asked"),
    [
        ("classification", ["oak", "elm", "NA"], ["1", "2", "NA"], False),  # as R writes a table
        ("classification", ["EU", "AS", "NA"], ["1", "2", "NA"], True),
        ("classification", ["oak", "elm", "NA", ""], ["1", "2", "NA"], True),
        ("classification", ["oak", "elm", "NA"], ["1", "2", ""], True),
        ("classification", ["1", "2", "NA"], ["1", "2"], False),
        ("classification", ["oak", "elm", "#N/A"], ["1", "2"], False),
        ("binary", ["oak", "elm", "NA"], ["1", "2"], False),
    ],
)
def test_a_missing_label_needs_no_question_where_the_table_shows_what_it_is(kind, labels, sizes, is_asked):
    data = mw.TableDataModule(frame(y=labels, size=sizes), {"y": kind})
    if is_asked:
        with pytest.raises(ValueError, match="a class or a missing label"):
            data.prepare_data()
    else:
        assert data.tasks["y"].classes == sorted(labels[:2])
        assert data.dataset("all").targets["y"][2] == -100


def test_a_model_reads_missing_labels_as_it_did_without_a_question():
    first = mw.TableDataModule(frame(y=["EU", "AS"]), {"y": "classification"})
    for encoder in (first.encoder, None):
        later = mw.TableDataModule(frame(y=["EU", "AS", "NA"]), {"y": "classification"})
        later.adopt(encoder, first.tasks)
        assert later.dataset("all").targets["y"][:3].tolist() == [1, 0, -100]


@pytest.mark.parametrize(
    "cells", [["dent|rust", "", "dent"], [["dent", "rust"], None, ["dent"]]], ids=["text", "lists"]
)
def test_empty_cells_of_a_multilabel_target_are_asked_about(cells):
    table = partial(mw.TableDataModule, frame().assign(y=cells * 20), {"y": "multilabel"})
    with pytest.raises(ValueError, match=r"row 2, column 'y': an empty cell.*y: tags.*`missing_values`"):
        table().prepare_data()
    for answer, labels in [({"columns": {"y": "tags"}}, [0, 0]), ({"missing_values": [""]}, [9, 9])]:
        first, later = table(**answer), table()
        later.adopt(first.encoder, first.tasks)
        for data in (first, later):
            assert data.dataset("all").targets["y"][:3].nan_to_num(9).tolist() == [[1, 1], labels, [1, 0]]


def test_empty_cells_that_only_a_later_table_has_are_asked_about_there():
    first = mw.TableDataModule(frame(y=["dent|rust", "dent"]), {"y": "multilabel"})

    def labels(cells, **arguments):
        later = mw.TableDataModule(frame(y=cells), first.targets, **arguments)
        later.adopt(first.encoder, first.tasks)
        return later.dataset("all").targets["y"][1].nan_to_num(9).tolist()

    with pytest.raises(ValueError, match="row 2, column 'y': an empty cell"):
        labels(["dent", ""])
    assert labels(["dent", "[]"]) == labels(["dent", ""], columns={"y": "tags"}) == [0, 0]
    assert labels(["dent", ""], missing_values=[""]) == labels(["", ""]) == [9, 9]


def test_a_run_from_a_checkpoint_keeps_the_head_and_takes_the_new_answer_about_empty_cells():
    table = frame(y=["dent|rust", "", "dent"])
    model = fitted(mw.TableDataModule(table, {"y": "multilabel"}, missing_values=[""]))
    table.to_csv("parts.csv", index=False)
    flags = ["--data", "TableDataModule", "--data.path", "parts.csv", "--data.targets", "{y: multilabel}"]
    flags += ["--data.columns", "{y: tags}", "--model.optimizer.lr", 1e-12, "--trainer.max_epochs", 1]
    mwgrad("train", "--init_from", "model.ckpt", *flags)
    tuned = mw.load(newest_run() / "checkpoints" / "last.ckpt")
    assert tuned.schema.targets[0].empty_cells == "none"
    assert_close(tuned(table), model(table), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "rare", "message"),
    [
        ("classification", ["NA"], "a class or a missing label"),
        ("multilabel", [""], "an empty cell"),
        ("multilabel", ["", "[]"], None),
    ],
)
def test_a_large_table_gets_the_same_questions_about_its_rarest_cells(kind, rare, message, monkeypatch):
    monkeypatch.setattr(source, "LARGE_ROWS", 100)
    monkeypatch.setattr(source, "PIECE_ROWS", 50)
    labels = ["EU", "AS"] * 500
    labels[701 : 701 + len(rare)] = rare
    with pytest.raises(ValueError, match=message) if message else nullcontext():
        mw.TableDataModule(frame(1000, y=labels), {"y": kind}).prepare_data()
