"""What the trial picks, and the rows that it looks at."""

import numpy as np
import pandas as pd
import pytest
import torch

import mtl_mwgrad as mw
from mtl_mwgrad.tables.recipes import picking, presets, screening, trial
from mtl_mwgrad.tables.recipes.settings import Picks


@pytest.fixture(autouse=True)
def _small_networks(monkeypatch):
    monkeypatch.setattr(trial, "STEPS", 80)
    for name, preset in presets.PRESETS.items():
        monkeypatch.setitem(presets.PRESETS, name, preset._replace(trunk=preset.trunk | {"feature_dim": 32}))


def inputs(rows, columns):
    """The table, and noise for each row."""
    random = np.random.default_rng(0)
    return pd.DataFrame(random.normal(size=(rows, columns))).add_prefix("x"), random.normal(size=rows)


def table(frame, targets=None, **arguments):
    """With enough validation rows for one fit per candidate. Its test labels would ruin any fit that saw them."""
    frame = frame.assign(part=np.repeat(["train", "val", "test"], [len(frame) - 120, 100, 20]))
    frame.loc[frame.part == "test", "y"] = 1e9
    return mw.TableDataModule(frame, targets or {"y": "regression"}, split_column="part", **arguments)


def test_a_clean_table_gets_the_long_recipe_and_the_random_state_is_left_alone():
    frame, _ = inputs(400, 2)
    before = torch.get_rng_state()
    assert picking.pick(table(frame.assign(y=np.sin(3 * frame.x0) + frame.x1))) == Picks("precise", [])
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("plain", "smooth", "expected"),
    [
        ([0.9, 0.9, 0.9], [1, 1, 1], "plain"),
        ([0.4, 0.4, 2.0], [1, 1, 1], "precise"),
        ([1.5, 1.5, 1e-9], [1, 1, 1], "noisy"),  # one separable task does not outvote the others
        ([0.99, 0.99, 0.99], [0.995, 0.995, 0.995], "noisy"),  # chance explains these leads
        ([0.4, 0.4, 0.4], [0.2, 0.2, 0.2], "smooth"),
    ],
)
def test_the_recipe_follows_from_each_tasks_loss_relative_to_that_with_dropout(monkeypatch, plain, smooth, expected):
    def measured(_, picks):
        losses = torch.tensor({"noisy": [1.0, 1.0, 1.0], "plain": plain, "smooth": smooth}[picks.name]).log()
        return trial.Losses(["a", "b", "c"], losses, losses, labels=10_000)

    monkeypatch.setattr(trial.Trial, "_measure", measured)
    frame, noise = inputs(200, 2)
    assert picking.pick(table(frame.assign(y=noise))).name == expected


def test_the_few_useful_columns_of_a_wide_table_are_scaled_up():
    frame, noise = inputs(320, 60)
    picks = picking.pick(table(frame.assign(y=1.5 * frame.x7.abs() + np.sin(2 * frame.x31) + 0.2 * noise)))
    assert picks.name != "noisy"
    assert set(np.argsort(picks.input_scales)[-2:]) == {7, 31}


def test_each_set_of_rows_is_screened_once(monkeypatch):
    screened = []

    def numbered(features, targets):
        screened.append(len(features))
        return torch.full([2], float(len(screened)))

    monkeypatch.setattr(screening, "input_scales", numbered)
    frame, noise = inputs(100, 2)
    own = trial.Trial(mw.TableDataModule(frame.assign(y=noise), {"y": "regression"}))
    sets = [own.train, *(fold.train for fold in own.folds)]
    assert [own.input_scales(rows)[0] for rows in 2 * sets] == 2 * [1, 2, 3, 4]


def test_the_screening_reads_classes_and_missing_labels_and_ignores_constants():
    frame, _ = inputs(300, 30)
    features = torch.tensor(frame.assign(x0=0.0).to_numpy())
    classes = torch.bucketize(features[:, 4].contiguous(), torch.tensor([-0.5, 0.5])).masked_fill(
        features[:, 9] > 0, -100
    )
    targets = torch.cat([trial._as_numbers(mw.Classification(3), classes), torch.ones(300, 1)], 1)
    scales = screening.input_scales(features, targets)
    assert scales[4] > 3 * scales[torch.arange(30) != 4].max()
    assert scales.square().mean() == pytest.approx(1)
    assert scales[0] == pytest.approx(screening.SMALLEST_SCALE)
    assert screening.input_scales(features, torch.ones(300, 1)).tolist() == [1] * 30


@pytest.mark.parametrize("multiplies", [True, False])
def test_a_long_tail_is_learnt_as_a_logarithm_only_where_that_is_better(multiplies, monkeypatch):
    monkeypatch.setattr(trial, "STEPS", 160)
    frame, noise = inputs(400, 2)
    if multiplies:
        frame["y"] = np.exp(1.5 * frame.x0 + frame.x1 + 0.1 * noise)
    else:
        frame = frame.abs() ** 2
        frame["y"] = frame.x0 + frame.x1
    data = table(frame)
    assert data.long_tailed_targets == ["y"]
    recipe = mw.TableRecipe(data, "plain")
    assert data.log_targets == ["y"] * multiplies
    assert (recipe.model().tasks["y"].log_offset is not None) == multiplies
    assert mw.TableRecipe(table(frame, log_targets=[]), "plain").model().tasks["y"].log_offset is None


def test_a_small_validation_set_is_replaced_by_folds_of_the_training_rows():
    frame, noise = inputs(100, 2)
    data = mw.TableDataModule(frame.assign(y=noise), {"y": "regression"})
    folds, train = trial.Trial(data).folds, sorted(data.dataset("train").targets["y"].tolist())
    assert sorted(label for fold in folds for label in fold.held_out.targets["y"].tolist()) == train
    for fold in folds:
        assert sorted(label for rows in fold for label in rows.targets["y"].tolist()) == train


@pytest.mark.parametrize("argument", ["time_column", "group_column"])
def test_rows_in_time_or_in_groups_are_never_folded_at_random(argument):
    frame, noise = inputs(100, 2)
    data = mw.TableDataModule(frame.assign(y=noise, day=np.arange(100) // 5), {"y": "regression"}, **{argument: "day"})
    (fold,) = trial.Trial(data).folds
    assert torch.equal(fold.held_out.inputs, data.dataset("val").inputs)


def test_a_table_with_nothing_to_hold_out_gets_the_cautious_recipe():
    frame, noise = inputs(6, 2)
    data = mw.TableDataModule(frame.assign(y=noise), {"y": "regression"}, val_fraction=0, test_fraction=0)
    assert picking.pick(data) == Picks("noisy", [])


def test_a_split_by_time_never_gets_the_long_recipe(monkeypatch):
    def measured(_, picks):
        losses = torch.tensor([0.1 if picks.name == "plain" else 1.0]).log()
        return trial.Losses(["y"], losses, losses, labels=10_000)

    monkeypatch.setattr(trial.Trial, "_measure", measured)
    frame, noise = inputs(200, 2)
    tables = [mw.TableDataModule(frame.assign(y=noise), {"y": "regression"}, time_column=by) for by in (None, "x0")]
    assert [picking.pick(data).name for data in tables] == ["precise", "plain"]


@pytest.mark.parametrize(("smooth", "expected"), [(1.01, "smooth"), (1.1, "noisy")])
def test_a_table_of_ids_gets_the_smooth_recipe_unless_that_loses(smooth, expected, monkeypatch):
    def measured(_, picks):
        losses = torch.tensor([smooth if picks.name == "smooth" else 1.0]).log()
        return trial.Losses(["y"], losses, losses, labels=10_000)

    monkeypatch.setattr(trial.Trial, "_measure", measured)
    frame = pd.DataFrame({"user_id": np.arange(4000) % 100, "y": np.sin(np.arange(4000))})
    assert picking.pick(table(frame)).name == expected
