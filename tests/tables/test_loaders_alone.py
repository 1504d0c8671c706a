"""A table's loaders, given to the Trainer without their DataModule."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler

import mtl_mwgrad as mw
from tests.helpers import quiet_trainer

random = np.random.default_rng(0)
FRAME = pd.DataFrame({"income": random.normal(1e5, 2e4, 80), "town": random.choice(list("abc"), 80)})
FRAME["y"], FRAME["kind"] = random.normal(size=80), random.choice(["ash", "elm", "oak"], 80)


def table(frame=FRAME, **arguments):
    return mw.TableDataModule(frame, {"y": "regression", "kind": "classification"}, **arguments)


def fitted(data, loaders=lambda data: data):
    torch.manual_seed(0)
    model = mw.MWGraDModule(partial(mw.MLP, **data.encoder.trunk_arguments), data.tasks, num_particles=2)
    quiet_trainer().fit(model, loaders(data))
    return model


def test_a_loader_trains_the_same_model_as_its_table():
    expected = fitted(table()).state_dict()
    assert_close(fitted(table(), lambda data: data.train_dataloader()).state_dict(), expected)
    assert_close(fitted(table(), lambda data: {"rows": data.train_dataloader()}).state_dict(), expected)


def test_a_subset_brings_the_encoder_too():
    model = fitted(data := table(), lambda data: DataLoader(Subset(data.dataset("train"), range(8)), 8))
    assert (model.schema, model.split_record) == (data.schema, data.split_record)


@pytest.mark.parametrize(("column", "old"), [("town", "a"), ("kind", "ash")])
def test_a_loader_that_numbers_otherwise_is_refused_with_a_cure_that_works(column, old):
    model, other = fitted(table()), table(FRAME[FRAME[column] != old])
    with pytest.raises(
        ValueError, match=rf"encodes the column '{column}' otherwise.*data.encoder_for\(model.ensemble\)"
    ):
        quiet_trainer().test(model, other.test_dataloader())
    other.encoder_for(model.ensemble)
    quiet_trainer().test(model, other.test_dataloader(), verbose=False)
    assert model.report["examples"] == len(other.dataset("test"))


def test_other_scales_do_not_matter_and_trained_rows_are_refused_with_a_cure_that_works():
    model, other = fitted(table()), table(split_seed=1)
    with pytest.raises(ValueError, match=r"trained on 11 of this loader's 16 rows.*encoder_for"):
        quiet_trainer().test(model, other.test_dataloader(), verbose=False)
    quiet_trainer().predict(model, other.test_dataloader())
    quiet_trainer().fit(model, other.val_dataloader())
    other.encoder_for(model.ensemble)
    quiet_trainer().test(model, other.all_dataloader(), verbose=False)
    trained = {
        *table().dataset("train").targets["y"].tolist(),
        *table(split_seed=1).dataset("train").targets["y"].tolist(),
    }
    assert 0 < model.report["examples"] <= 80 - len(trained)


def test_a_model_of_plain_numbers_predicts_from_an_array():
    model = fitted(table(inputs=["income"]))
    assert_close(model(FRAME[["income"]].to_numpy()), model(FRAME))


def test_whatever_rows_a_loader_trains_on_are_recorded_as_trained():
    model = fitted(table(), lambda data: data.all_dataloader())
    with pytest.raises(ValueError, match="trained on 16 of this loader's 16 rows"):
        quiet_trainer().test(model, table().test_dataloader(), verbose=False)


def test_trained_rows_are_refused_in_all_rows_and_after_the_table_has_met_another_model():
    model, other = fitted(table()), table(split_seed=1)
    other.encoder_for(fitted(other).ensemble)
    for loader, count in (
        (table().all_dataloader(), 56),
        (table().train_dataloader(), 56),
        (other.test_dataloader(), 11),
    ):
        with pytest.raises(ValueError, match=f"trained on {count} of"):
            quiet_trainer().test(model, loader, verbose=False)


@pytest.mark.parametrize(
    "taken",
    [
        lambda rows, places: DataLoader(Subset(rows, places), 8),
        lambda rows, places: DataLoader(rows, 8, sampler=SubsetRandomSampler(places)),
        lambda rows, places: DataLoader(
            Subset(ConcatDataset([Subset(rows, range(50)), Subset(rows, range(50, 80))]), places), 8
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Your `test_dataloader`'s sampler has shuffling")
def test_a_users_own_split_of_all_rows_stands(taken):
    rows = table().dataset("all")
    model = fitted(table(), lambda _: taken(rows, range(60)))
    quiet_trainer().test(model, taken(rows, range(60, 80)), verbose=False)
    assert model.report["examples"] == 20
    with pytest.raises(ValueError, match="trained on 5 of"):
        quiet_trainer().test(model, taken(rows, range(55, 80)), verbose=False)
