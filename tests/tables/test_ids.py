"""Columns of ids: which are detected, what they stand for, and that no label leaks through them."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.tables.columns.keys import id_keys
from mtl_mwgrad.tables.reading.opening import open_table
from tests.helpers import quiet_trainer, saved

TARGETS = {"stars": "regression", "liked": "binary"}


def log_of(rows=3000, users=150, seed=0, noise=0.3):
    random, tastes = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(2, 10_000))
    user, item = random.integers(users, size=rows), random.integers(100, size=rows)
    stars = tastes[0, user] + tastes[1, item] + noise * random.normal(size=rows)
    return pd.DataFrame({"user_id": user, "item_id": item, "stars": stars, "liked": stars > 0})


def kinds(frame, **arguments):
    return {column.name: column.kind for column in mw.TableDataModule(frame, TARGETS, **arguments).schema.inputs}


def effect(data, rows, name="user_id[on stars]"):
    return rows[:, data.encoder.input_description()["columns"].index(name)].numpy()


@pytest.mark.parametrize(
    ("name", "spelled", "kind"),
    [
        ("user_id", int, "id"),
        ("userId", float, "id"),
        ("user_id:token", "u{}".format, "id"),
        ("member", int, "id"),  # by its effects alone
        ("member", "u{}".format, "category"),
        ("shop_id", lambda user: user % 20, "category"),
        ("weight_id", lambda user: user / 7, "number"),
    ],
)
def test_what_is_detected(name, spelled, kind):
    frame = log_of()
    assert kinds(frame.assign(**{name: frame.pop("user_id").map(spelled)}))[name] == kind


@pytest.mark.parametrize("dtype", [str, "category"])
def test_more_words_than_categories_can_hold_are_ids(dtype):
    frame = log_of(6000, users=1500)
    assert kinds(frame.assign(user=frame.pop("user_id").map("u{}".format).astype(dtype)))["user"] == "id"


@pytest.mark.parametrize("curve", [lambda age: age / 10, lambda age: np.sin(age / 8), lambda age: 0 * age])
def test_whole_numbers_with_a_smooth_effect_stay_numbers(curve):
    frame = log_of().rename(columns={"user_id": "age"})
    frame["stars"] = curve(frame.age) + 0.01 * np.random.default_rng(1).normal(size=len(frame))
    assert kinds(frame.assign(liked=frame.item_id % 2))["age"] == "number"


def test_whole_numbers_are_found_to_be_ids_under_a_split_by_group():
    frame = log_of().rename(columns={"user_id": "member"}).assign(site=np.arange(3000) % 10)
    assert kinds(frame, group_column="site")["member"] == "id"


def test_copies_do_not_make_a_number_an_id():
    frame = log_of(600, users=1000).rename(columns={"user_id": "size"}).assign(item_id=np.linspace(0, 1, 600))
    assert kinds(pd.concat([frame.assign(stars=frame.item_id, liked=frame.item_id > 0.5)] * 3))["size"] == "number"


def test_the_days_that_split_a_log_are_no_ids():
    assert kinds(log_of().rename(columns={"user_id": "day"}), time_column="day")["day"] == "number"


@pytest.mark.parametrize("rule", [{"time_column": "day"}, {"group_column": "day"}])
def test_an_id_that_is_always_new_to_the_test_is_new_in_training_too(rule):
    data = mw.TableDataModule(log_of().assign(day=lambda frame: frame.user_id), TARGETS, **rule)
    assert not effect(data, data.dataset("all").inputs).any()


def test_a_declared_kind_stands():
    assert kinds(log_of(users=20), columns={"user_id": "id", "item_id": "number"}) == {
        "user_id": "id",
        "item_id": "number",
    }


def test_a_rows_own_label_is_not_among_its_inputs():
    frame = log_of().assign(part="train")
    changed = frame.copy()
    changed.loc[7, ["stars", "liked"]] = 100.0, not frame.liked[7]
    then, now = (mw.TableDataModule(f, TARGETS, split_column="part").dataset("train").inputs for f in (frame, changed))
    assert torch.equal(then[7], now[7])
    assert not torch.equal(then, now)


def test_held_out_labels_change_nothing():
    frame = log_of().assign(part=np.resize(["train", "train", "val", "test"], 3000))
    changed = frame.assign(stars=frame.stars.where(frame.part == "train", 9.0))
    then, now = (mw.TableDataModule(f, TARGETS, split_column="part") for f in (frame, changed))
    assert then.schema.inputs == now.schema.inputs
    assert torch.equal(then.dataset("all").inputs, now.dataset("all").inputs)


def test_rows_without_weight_are_not_counted():
    frame = log_of().assign(part="train", weight=lambda f: (f.user_id > 0).astype(float))
    encoder = mw.TableDataModule(frame, TARGETS, split_column="part", weight_column="weight").encoder
    assert_close(*encoder.encode({"user_id": [0, -5], "item_id": [1, 1]}))


def test_rare_ids_are_shrunk_and_new_ones_have_no_effect():
    frame = log_of(noise=2.0)
    extra = pd.DataFrame({"user_id": [900] + [901] * 60, "item_id": range(61), "stars": 4.0, "liked": True})
    data = mw.TableDataModule(pd.concat([frame, extra]), TARGETS, val_fraction=0, test_fraction=0)
    rows = data.encoder.encode({"user_id": [900, 901, 902, None], "item_id": [0] * 4})
    rare, frequent, new, missing = effect(data, rows)
    assert 0 < rare < frequent / 2
    assert new == missing == 0
    assert effect(data, rows, "user_id[count]").argsort(kind="stable").tolist() == [2, 3, 0, 1]


def test_each_id_gets_its_own_effect_where_users_pick_their_items():
    random = np.random.default_rng(0)
    user = random.integers(100, size=6000)
    item = np.where(random.random(6000) < 0.5, user, random.integers(100, size=6000))
    stars = random.normal(size=100)[item] + 0.1 * random.normal(size=6000)
    frame = pd.DataFrame({"user_id": user, "item_id": item, "stars": stars, "x": random.normal(size=6000)})
    data = mw.TableDataModule(frame, {"stars": "regression"})
    rows = data.dataset("test").inputs
    assert effect(data, rows).std() < 0.5 * effect(data, rows, "item_id[on stars]").std()


def test_a_model_learns_from_ids_and_keeps_them():
    data = mw.TableDataModule(log_of(), TARGETS, batch_size=128)
    model, trainer = mw.TableRecipe(data, "smooth").model(num_particles=2), quiet_trainer(max_epochs=4)
    trainer.fit(model, data)
    new = log_of(200, seed=1)
    predicted = model.predict(new)["stars"].mean
    assert np.corrcoef(predicted, new.stars)[0, 1] > 0.9
    new.to_csv("new.csv", index=False)
    assert_close(mw.load(saved(trainer)).predict("new.csv")["stars"].mean, predicted)


def test_a_models_own_table_is_encoded_as_before_and_another_by_its_effects():
    first = mw.TableDataModule(log_of(), TARGETS)
    same, other = (mw.TableDataModule(f, TARGETS) for f in (log_of(), log_of(seed=1).assign(item_id=None)))
    for data in (same, other):
        data.adopt(first.encoder, first.tasks, first.split_record)
    assert torch.equal(same.dataset("all").inputs, first.dataset("all").inputs)
    assert torch.equal(other.dataset("all").inputs, first.encoder.encode(other.source))


def sparse_log(kind):
    """Its label is noise."""
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"user_id": random.integers(0, 1500, 2000), "item_id": random.zipf(1.4, 2000) % 500})
    return frame.assign(y=random.normal(size=2000) if kind == "regression" else random.integers(2, size=2000))


def highest_correlation(rows):
    features = [feature for feature in rows.inputs.numpy().T if feature.std()]
    return max((abs(np.corrcoef(feature, rows.targets["y"])[0, 1]) for feature in features), default=0)


@pytest.mark.parametrize("kind", ["regression", "binary"])
@pytest.mark.parametrize(
    ("repeated", "arguments"),
    [
        (lambda frame: pd.concat([frame] * 3), {}),
        (lambda frame: pd.concat([frame, frame[:900], frame[:900], frame[:301]]), {}),
        (lambda frame: pd.concat([frame] * 3), {"inputs": ["user_id"]}),
        (lambda frame: pd.concat([frame] * 3), {"group_column": "batch"}),
        (lambda frame: pd.concat([frame] * 3), {"time_column": "batch", "ignore": ["batch"]}),
    ],
)
def test_no_label_reaches_its_row_through_a_copy(kind, repeated, arguments):
    frame = repeated(sparse_log(kind))
    if arguments.keys() & {"group_column", "time_column"}:
        frame = frame.assign(batch=np.random.default_rng(0).integers(100, size=len(frame)))
    data = mw.TableDataModule(frame, {"y": kind}, **arguments)
    assert highest_correlation(data.dataset("train")) < 0.12
    test = data.dataset("test")
    assert highest_correlation(test) < 4 / (len(test) / 3) ** 0.5
    if kind == "regression":
        assert not np.isin(test.targets["y"], data.dataset("train").targets["y"]).any()


def further(first, frame):
    data = mw.TableDataModule(frame, first.targets, val_fraction=0, test_fraction=0)
    data.adopt(first.encoder, first.tasks, first.split_record)
    return data.dataset("all")


def test_new_rows_of_a_grown_table_have_the_effects_of_the_test():
    first = mw.TableDataModule(log_of(), TARGETS, val_fraction=0, test_fraction=0)
    added = log_of(2000, users=300, seed=1).assign(stars=lambda frame: -frame.stars)
    inputs = further(first, pd.concat([log_of(), added])).inputs
    assert torch.equal(inputs[:3000], first.dataset("all").inputs)
    assert torch.equal(inputs[3000:], first.encoder.encode(added))


@pytest.mark.parametrize("change", [lambda frame: frame[:500], lambda frame: frame.assign(stars=-frame.stars)])
def test_further_training_on_a_changed_table_keeps_the_effects(change):
    first = mw.TableDataModule(log_of(noise=1), TARGETS, val_fraction=0, test_fraction=0)
    frame = change(log_of(noise=1))
    trained, tested = effect(first, further(first, frame).inputs), effect(first, first.encoder.encode(frame))
    assert np.abs(trained - tested).mean() < 0.1


@pytest.mark.parametrize("count", [30, 300, 1500])
def test_further_training_on_some_of_the_rows_keeps_their_labels_out(count):
    frame = log_of(users=1000, noise=1).assign(x=np.arange(3000) + 0.5)
    features = []
    for stars in (-3.0, 3.0):
        frame.loc[7, "stars"] = stars
        first = mw.TableDataModule(frame, {"stars": "regression"}, ignore=["liked"], val_fraction=0, test_fraction=0)
        rows = further(first, frame[:count]).inputs, first.encoder.encode(frame[:count])
        features.append([effect(first, each)[7] for each in rows])
    in_training, stored = np.abs(np.diff(features, axis=0)[0])
    assert in_training < stored / 10


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=20))
def test_an_id_has_one_key_as_a_number_and_as_text_and_no_other_has_it(ids):
    table = open_table(pd.DataFrame({"number": ids, "text": [f" {each}.0" for each in ids]}), ()).whole()
    assert id_keys(table, "number").tolist() == id_keys(table, "text").tolist()
    assert len(set(id_keys(table, "number"))) == len(set(ids))


def test_the_keys_of_ids_never_change():
    table = open_table(pd.DataFrame({"x": ["ab", "ba", "Ab", None, "NA"]}), ()).whole()
    assert id_keys(table, "x").tolist() == [12962580744821863399, 4444373752054401357, 2799220773068623046, 0, 0]


def test_ids_fold_letter_case_unless_it_tells_them_apart():
    names = [f"u{number}" for number in range(1100)] * 4
    for others, folds_case in [(["U1"], True), (["U1"] * 4, False)]:
        frame = pd.DataFrame({"user": names + others, "stars": np.sin(np.arange(len(names + others)))})
        assert mw.TableDataModule(frame, {"stars": "regression"}).schema.inputs[0].folds_case == folds_case
