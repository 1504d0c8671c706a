"""A row that a model has trained on is never counted silently in its test figures."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import mtl_mwgrad as mw
from mtl_mwgrad.tables.splits.record import split_from_plain
from mtl_mwgrad.tables.splits.rules import PARTS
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
    mwgrad("evaluate", "--ckpt_path", second, "--split", "all")
    assert "70 of the 100 rows have the same inputs as a training row" in capsys.readouterr().out


def test_copies_stay_on_one_side(caplog):
    data = opened(pd.concat([table(100)] * 3).sample(frac=1, random_state=0))
    assert [len(rows(data, split)) for split in ("train", "val", "test")] == pytest.approx([70, 10, 20], abs=1)
    assert sum(len(rows(data, split)) for split in ("train", "val", "test")) == 100
    assert "same inputs" not in caplog.text


def test_a_split_column_stands_and_its_copies_are_counted(caplog):
    frame = pd.concat(
        [table(50).assign(part="train"), table(50)[:3].assign(part="test"), table(7, 1).assign(part="test")]
    )
    assert len(opened(frame, split_column="part").dataset("test")) == 10
    assert "3 of the 10 test rows have the same inputs as a training row. They flatter" in caplog.text


def test_in_a_table_of_few_categories_copies_are_natural_and_rows_are_still_known(caplog):
    frame = table(200).assign(a=list("pq") * 100, b=list("rstuv") * 40)
    first = opened(frame)
    assert len(rows(first, "train")) == 10
    assert "40 of the 40 test rows have the same inputs as a training row. With so few" in caplog.text
    second = scored_on(fitted(first), opened(frame[::-1]))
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


def few_categories():
    """y and z name the row."""
    random = np.random.default_rng(0)
    return table(200).assign(a=random.choice(list("pq"), 200), b=random.choice(list("rst"), 200))


def parts(data, name="y"):
    return [sorted(data.dataset(split).targets[name].tolist()) for split in ("train", "val", "test")]


def after(first, frame, targets, is_released=False, **arguments):
    """`frame` as it is read for a model that was trained on `first`."""
    plain = first.state_dict()["split"]
    if is_released:
        keys, split = first._prepared().keys, first._prepared().parts
        known = np.stack([keys.rows(keys.own), keys.inputs]).view(np.int64)
        plain = {"rule": plain["rule"], "is_whole": True}
        plain |= {name: torch.tensor(np.unique(known[:, split == part])) for part, name in enumerate(PARTS)}
    data = opened(frame, targets, **arguments)
    data.adopt(first.encoder, {}, split_from_plain(plain))
    return data


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("names", [["y"], ["y", "kind", "z"], ["z"]])
def test_known_rows_keep_their_parts_under_other_targets(names, step, is_released, caplog):
    frame = few_categories().assign(z=lambda frame: frame.y)
    first = opened(frame)
    second = after(first, frame[::step], {name: TARGETS.get(name, "regression") for name in names}, is_released)
    assert parts(second, names[0]) == parts(first)
    assert "very rows" not in caplog.text


@pytest.mark.parametrize("kept", TARGETS)
def test_one_target_is_enough_once_the_others_have_left_the_file(kept, caplog):
    first = opened(frame := few_categories())
    second = after(first, frame[["a", "b", kept]][::-1], {kept: TARGETS[kept]})
    assert parts(second, kept) == parts(first, kept)
    assert "very rows" not in caplog.text


@pytest.mark.parametrize("is_released", [False, True])
def test_rows_that_cannot_be_told_apart_are_not_tested_silently(is_released, caplog):
    first = opened(frame := few_categories())
    second = after(first, frame[["a", "b"]].assign(z=frame.y, y="faulty"), {"z": "regression"}, is_released)
    assert (parts(second, "z") == parts(first)) != is_released  # a new record also knows their order
    assert "may be those very rows, which the model knows by kind, y" in caplog.text


def test_a_row_is_known_by_the_targets_of_an_earlier_table():
    frame = few_categories().assign(z=lambda frame: frame.y)
    first = opened(frame)
    second = after(first, frame[:50].assign(part=["test", "train"] * 25), {"z": "regression"}, split_column="part")
    third = after(second, frame[::-1], {"z": "regression"})
    assert parts(third, "z")[2]
    assert not {*parts(third, "z")[2]} & {*parts(first)[0], *parts(second, "z")[0]}


def test_a_model_is_tested_for_one_of_its_targets():
    first = opened(frame := few_categories())
    assert parts(scored_on(fitted(first), opened(frame[::-1], {"y": "regression"}))) == parts(first)
