"""A row that a model has trained on is in no test figure."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.checkpoints.formats import format_5_splits, table_state
from mtl_mwgrad.hashing import digest
from mtl_mwgrad.tables.encoder import schema_and_record
from mtl_mwgrad.tables.splits.rules import PARTS
from mtl_mwgrad.tables.splits.split_record import SplitRecord
from tests.helpers import mwgrad, newest_run, quiet_trainer, saved

TARGETS = {"y": "regression", "kind": "classification"}


def table(rows, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 4)).round(4), columns=["a", "b", "y", "z"])
    return frame.assign(kind=random.choice(["ash", "elm"], rows))


def opened(frame, targets=TARGETS, inputs=("a", "b"), **arguments):
    return mw.TableDataModule(frame, targets, inputs=list(inputs), batch_size=64, **arguments)


def rows(data, split):
    return {tuple(row) for row in data.dataset(split).inputs.tolist()}


def fitted(data, model=None):
    model = model or mw.MWGraDModule(partial(mw.MLP, **data.encoder.trunk_arguments), data.tasks, num_particles=2)
    (trainer := quiet_trainer()).fit(model, data)
    return mw.load(saved(trainer))


def scored_on(model, data):
    quiet_trainer().test(model, data, verbose=False)
    assert model.report["examples"] == len(data.dataset("test"))
    return data


CHANGES = {
    "reordered": lambda frame: frame.sample(frac=1, random_state=0),
    "shrunk": lambda frame: frame[10:],
    "grown": lambda frame: pd.concat([table(50, seed=1), frame]),
    "repeated": lambda frame: pd.concat([frame, frame[::-1]]),
    "relabelled": lambda frame: frame.assign(y=frame.y + 0.5),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_file_keeps_its_split(change):
    first = opened(table(100))
    model = fitted(first)
    CHANGES[change](table(100)).to_csv("changed.csv", index=False)
    second = scored_on(model, opened("changed.csv"))
    present = rows(second, "all") & rows(first, "all")
    for split in ("train", "val", "test"):
        assert rows(second, split) & present == rows(first, split) & present
    assert change != "grown" or 3 < len(rows(second, "test") - present) < 20


def test_seen_rows_stay_out_of_the_test_through_a_chain_of_fine_tuning(caplog):
    whole = table(300)
    chain = [opened(whole[:150]), opened(whole[100:220], split_seed=1), opened(whole[50:], {"z": "regression"})]
    model = fitted(chain[1], fitted(chain[0]))
    tuned = mw.load("model.ckpt", tasks=chain[2].tasks, strict=False)
    model = fitted(chain[2], tuned)
    last = scored_on(model, opened(whole, {"z": "regression"}, split_seed=2, test_fraction=0.6))
    seen = set().union(*(rows(data, split) for data in chain for split in ("train", "val")))
    assert rows(last, "test")
    assert not rows(last, "test") & seen
    assert "were taken out of the test" in caplog.text


def test_the_command_line_hands_the_record_on(capsys):
    table(100).to_csv("first.csv", index=False)
    table(100)[::-1].to_csv("second.csv", index=False)
    flags = ["train", "--data", "TableDataModule", "--data.targets", "{y: regression}", "--recipe", "none"]
    flags += ["--model.num_particles", 2, "--trainer.max_epochs", 1]
    mwgrad(*flags, "--data.path", "first.csv")
    first = newest_run() / "checkpoints" / "last.ckpt"
    mwgrad(*flags, "--data.path", "second.csv", "--init_from", first)
    second = newest_run() / "checkpoints" / "last.ckpt"
    assert mw.load(second).split_record == mw.load(first).split_record
    capsys.readouterr()
    mwgrad("evaluate", "--ckpt_path", second, "--split", "all", "--output", "all.json")
    assert "70 of the 100 rows are left out" in capsys.readouterr().out
    assert json.loads(Path("all.json").read_text())["examples"] == 30

    table(100).assign(part=["val", "test"] * 50).to_csv("restated.csv", index=False)
    counts = []
    for split in ("val", "test"):
        restated = ["--data.path", "restated.csv", "--data.split_column", "part"]
        mwgrad("evaluate", "--ckpt_path", second, *restated, "--split", split, "--output", "part.json")
        counts.append(json.loads(Path("part.json").read_text())["examples"])
    assert sum(counts) == 30


def test_copies_stay_on_one_side(caplog):
    data = opened(pd.concat([table(100)] * 3).sample(frac=1, random_state=0))
    assert [len(rows(data, split)) for split in ("train", "val", "test")] == pytest.approx([70, 10, 20], abs=1)
    assert sum(len(rows(data, split)) for split in ("train", "val", "test")) == 100
    assert "left out" not in caplog.text


@pytest.mark.parametrize("rule", [{"split_column": "part"}, {"group_column": "site"}, {"time_column": "day"}])
def test_a_copy_of_a_training_row_is_left_out_under_any_rule(rule, caplog):
    frame = pd.concat([table(100), table(100)[:10]]).assign(day=range(110), site=np.arange(110) // 3)
    frame["part"] = ["train"] * 80 + ["val"] * 10 + ["test"] * 20
    first = opened(frame, **rule)
    assert rows(first, "test")
    assert not rows(first, "train") & (rows(first, "val") | rows(first, "test"))
    assert "are left out" in caplog.text
    again = after(first, frame, TARGETS, **rule)
    assert parts(again) == parts(first)
    assert again.split_record == first.split_record


def test_another_row_with_the_same_inputs_stays_where_the_column_puts_it():
    frame = pd.concat([table(100).assign(part="train"), table(100)[:3].assign(y=[7.0, 8.0, 9.0], part="test")])
    first = opened(frame, split_column="part")
    assert parts(first)[2] == parts(after(first, frame, TARGETS, split_column="part"))[2] == [7, 8, 9]


def test_common_rows_are_no_repeats():
    frame = pd.concat([table(2000), *[table(25, seed=1)] * 12]).assign(part=["train"] * 2275 + ["test"] * 25)
    assert len(opened(frame, {"kind": "binary"}, split_column="part").dataset("test")) == 25


def test_a_test_row_leaves_once_its_copy_is_trained_on():
    frame = table(60).assign(part=["train", "val", "test"] * 20)
    grown = pd.concat([frame, frame[2:3].assign(part="train")])
    second = after(opened(frame, split_column="part"), grown, TARGETS, split_column="part")
    assert len(second.dataset("test")) == 19
    assert len(after(second, frame, TARGETS, split_column="part").dataset("test")) == 19


def test_a_table_of_trained_rows_is_refused():
    first = opened(table(50), val_fraction=0, test_fraction=0)
    second = after(first, table(50), TARGETS)
    for loader in (second.test_dataloader, second.all_dataloader):
        with pytest.raises(ValueError, match=r"trained on.*new rows"):
            loader()
    assert len(after(first, table(50, seed=1), TARGETS).all_dataloader().dataset) == 50


def test_in_a_table_of_few_categories_copies_are_natural_and_rows_are_still_known(caplog):
    frame = table(200).assign(a=list("pq") * 100, b=list("rstuv") * 40)
    first = opened(frame)
    assert len(rows(first, "train")) == 10
    assert len(first.dataset("test")) == 40
    assert "left out" not in caplog.text
    second = scored_on(fitted(first), opened(frame.assign(kind=frame.kind[::-1].to_numpy())))
    assert sorted(second.dataset("test").targets["y"]) == sorted(first.dataset("test").targets["y"])


def test_new_rows_of_a_trained_group_are_not_tested():
    def visits(seed):
        return table(120, seed).assign(patient=np.random.default_rng(seed).permutation(120) % 30)

    first = opened(visits(0), inputs=["patient", "a"], group_column="patient")
    second = scored_on(fitted(first), opened(visits(1), inputs=["patient", "a"], group_column="patient"))
    assert {row[0] for row in rows(second, "test")} == {row[0] for row in rows(first, "test")}


def test_a_split_by_time_tests_on_the_latest_rows_and_moves_on_as_the_file_grows():
    def days(data):
        return [sorted({int(row[0]) for row in rows(data, split)}) for split in ("train", "val", "test")]

    frame = table(200).assign(day=np.random.default_rng(0).permutation(200) // 10)
    first = opened(frame[frame.day < 10], inputs=["day", "a"], time_column="day")
    assert days(first) == [[*range(7)], [7], [8, 9]]
    second = scored_on(fitted(first), opened(frame, inputs=["day", "a"], time_column="day"))
    assert days(second) == [[*range(14)], [14, 15], [16, 17, 18, 19]]


@pytest.mark.parametrize(
    ("days", "message"),
    [([1, 2], "2 different times"), ([1, None], "row 2.*no time"), (["a", "b"], "no date or number")],
)
def test_times_that_cannot_split(days, message):
    with pytest.raises(ValueError, match=message):
        opened(table(20).assign(day=days * 10), time_column="day").prepare_data()


def few_categories(seed=0):
    """y and z name the row."""
    random = np.random.default_rng(seed)
    frame = table(200, seed).assign(y=random.permutation(200) + 1000.0 * seed)
    return frame.assign(a=random.choice(list("pq"), 200), b=random.choice(list("rst"), 200))


def parts(data, name="y"):
    return [sorted(data.dataset(split).targets[name].tolist()) for split in ("train", "val", "test")]


def converted(first, split):
    """The record of a model that was trained on `first`, and whose state dict of an older format has this `split`."""
    state = format_5_splits.upgraded_state(table_state.packed(first.schema.to_plain(), split))
    return schema_and_record(encoder_state.unpacked(state))[1]


def format_3_record(first):
    keys, split = first._prepared().keys, first._prepared().parts
    known = np.stack([keys.rows(keys.own), keys.inputs]).view(np.int64)
    hashes = {name: torch.tensor(np.unique(known[:, split == part])) for part, name in enumerate(PARTS)}
    return converted(first, {"rule": asdict(first.split_record.rule), "is_whole": True} | hashes)


def after(first, frame, targets, is_released=False, **arguments):
    """`frame` as it is read for a model that was trained on `first`."""
    record = format_3_record(first) if is_released else SplitRecord.from_plain(first.split_record.to_plain())
    data = opened(frame, targets, **arguments)
    data.adopt(first.encoder, {}, record)
    return data


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("names", [["y"], ["y", "kind", "z"], ["z"]])
def test_known_rows_keep_their_parts_under_other_targets(names, step, is_released, caplog):
    frame = few_categories().assign(z=lambda frame: frame.y)
    first = opened(frame)
    second = after(first, frame[::step], {name: TARGETS.get(name, "regression") for name in names}, is_released)
    assert parts(second, names[0]) == parts(first)
    assert "flatter" not in caplog.text


@pytest.mark.parametrize("kept", TARGETS)
def test_one_target_is_enough_once_the_others_have_left_the_file(kept, caplog):
    first = opened(frame := few_categories())
    second = after(first, frame[["a", "b", kept]][::-1], {kept: TARGETS[kept]})
    assert parts(second, kept) == parts(first, kept)
    assert "flatter" not in caplog.text


def test_an_earlier_record_names_the_labels_that_it_lacks(caplog):
    first = opened(frame := few_categories())
    parts(after(first, frame[["a", "b"]].assign(z=frame.y, y="faulty"), {"z": "regression"}, is_released=True), "z")
    assert "knows its rows by kind, y, which this table lacks" in caplog.text


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: pd.concat([frame, few_categories(1)]),
        lambda frame: pd.concat([few_categories(1), frame]),
        lambda frame: pd.concat([frame[:90], few_categories(1), frame[90:]]),
        lambda frame: pd.concat([frame[60:], few_categories(1)]),
        lambda frame: pd.concat([frame, frame.sample(frac=1, random_state=0)]),
        lambda frame: frame.drop(index=[5, 70, 72, 150]),
        lambda frame: frame[frame.a == "p"],
    ],
)
def test_a_changed_table_of_few_categories_tests_no_trained_row(change):
    first = opened(frame := few_categories())
    trained, _, tested = map(set, parts(first))
    second = after(first, change(frame), TARGETS)
    assert not trained & set(parts(second)[2])
    assert len(tested & set(parts(second)[2])) > 15
    assert not trained & set(second.all_dataloader().dataset.targets["y"].tolist())


def test_new_rows_of_few_categories_are_all_scored():
    first = opened(few_categories())
    for seed in range(1, 6):
        assert len(after(first, few_categories(seed)[: 40 * seed], TARGETS).all_dataloader().dataset) == 40 * seed


def test_few_categories_in_another_order_are_refused_unless_a_column_tells_them_apart():
    frame = few_categories().assign(
        day=range(200), site=np.arange(200) % 30, part=["train", "val", "test", "train"] * 50
    )
    shuffled = frame.sample(frac=1, random_state=0)
    with pytest.raises(ValueError, match="keep the earlier rows as they were"):
        after(opened(frame), shuffled, TARGETS).prepare_data()
    for rule in ({"split_column": "part"}, {"group_column": "site"}, {"time_column": "day"}):
        first = opened(frame, **rule)
        assert parts(after(first, shuffled, TARGETS, **rule)) == parts(first)


def stored(data):
    return encoder_state.packed(encoder_state.FittedState("TableEncoder", data.split_record.to_plain()))


@pytest.mark.parametrize("frame", [table(200), few_categories()])
@pytest.mark.parametrize("rule", [{}, {"split_column": "part"}, {"group_column": "site"}, {"time_column": "day"}])
def test_the_record_does_not_depend_on_any_label(frame, rule):
    frame = frame.assign(day=range(200), site=np.arange(200) % 30, part=["train", "val", "test", "train"] * 50)
    other = frame.assign(y=frame.z, kind=frame.kind[::-1].to_numpy())
    torch.testing.assert_close(*(stored(opened(each, stratify=False, **rule)) for each in (frame, other)))


def test_a_time_that_is_a_target_is_not_in_the_record():
    frame = few_categories()
    torch.testing.assert_close(
        *(stored(opened(each, time_column="y")) for each in (frame, frame.assign(y=frame.y + 1)))
    )


@pytest.mark.parametrize("frame", [table(200), few_categories()])
def test_an_earlier_record_loses_its_hashes_of_labels_on_its_table(frame):
    first = opened(frame)
    torch.testing.assert_close(stored(after(first, frame, TARGETS, is_released=True)), stored(first))


def model_with(record, first):
    model = mw.MWGraDModule(partial(mw.MLP, **first.encoder.trunk_arguments), first.tasks, num_particles=2)
    model.ensemble.encoder = first.encoder
    model.ensemble.encoder.split_record = record
    return model


def test_an_earlier_record_outlasts_training_on_other_rows():
    first, other = opened(table(100)), opened(table(60, seed=1))
    model = model_with(format_3_record(first), first)
    quiet_trainer().fit(model, other)
    other.encoder_for(model.ensemble)
    assert not rows(other, "train") & {tuple(row) for row in other.all_dataloader().dataset.inputs.tolist()}
    again = scored_on(fitted(opened(table(60, seed=2)), model), opened(table(100), split_seed=1, test_fraction=0.8))
    assert rows(again, "test")
    assert rows(again, "test") <= rows(first, "test")


def test_an_earlier_record_knows_the_rows_of_a_bare_loader():
    first = opened(table(100))
    model = model_with(format_3_record(first), first)
    with pytest.raises(ValueError, match="trained on 70 of this loader's 100 rows"):
        quiet_trainer().test(model, opened(table(100)).all_dataloader(), verbose=False)
    other = opened(table(100), split_seed=1)
    quiet_trainer().fit(model, other.train_dataloader())
    tested = rows(scored_on(model, opened(table(100), split_seed=1)), "test")
    assert tested == rows(first, "test") & rows(other, "test")


def test_a_split_by_column_that_was_not_recorded_is_made_again_by_that_column():
    frame = pd.DataFrame({"x": range(60), "y": 1.5, "part": ["train", "test", "test"] * 20})
    first = opened(frame, {"y": "regression"}, ["x"], split_column="part")
    every = first.dataset("all")
    checksum = digest(values.float().numpy().data for values in (every.inputs, every.targets["y"])).hex()
    record = converted(first, {"rule": asdict(first.split_record.rule), "checksum": checksum})
    second = mw.TableDataModule(frame, {"y": "regression"}, test_fraction=0.5)
    second.adopt(first.encoder, first.tasks, record)
    assert len(second.dataset("test"))
    assert (second.dataset("test").inputs % 3).all()


def test_a_row_stays_known_through_a_table_that_has_only_some():
    frame = few_categories().assign(z=lambda frame: frame.y)
    first = opened(frame)
    second = after(first, frame[:50].assign(part=["test", "train"] * 25), {"z": "regression"}, split_column="part")
    third = after(second, frame[::-1], {"z": "regression"})
    assert parts(third, "z")[2]
    assert not {*parts(third, "z")[2]} & {*parts(first)[0], *parts(second, "z")[0]}


def test_a_model_is_tested_for_one_of_its_targets():
    first = opened(frame := few_categories())
    assert parts(scored_on(fitted(first), opened(frame[::-1], {"y": "regression"}))) == parts(first)
