"""A DataModule that encodes its rows as a given model does."""

from functools import partial

import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints import encoder_state
from mtl_mwgrad.tables.reading import opening
from tests.helpers import quiet_trainer, saved

TARGETS = {"grade": "classification", "mass": "regression"}
FIRST = pd.DataFrame({"x": range(30), "site": list("pqr") * 10, "grade": list("ABC") * 10, "mass": range(30)})
SECOND = pd.DataFrame({"mass": range(20), "grade": list("CB") * 10, "site": list("rq") * 10, "x": range(100, 120)})


def opened(table, **arguments):
    return mw.TableDataModule(table, TARGETS, **arguments)


def checkpoint_of(module):
    """As much as a table reads of the checkpoint of a model that was trained on it."""
    encoder = module.encoder
    encoder.split_record = module.split_record
    return {"state_dict": encoder_state.packed(encoder.fitted_state()), "TableDataModule": module.state_dict()}


def rows_to_test(module):
    return module.dataset("test").targets["mass"].tolist()


@pytest.mark.parametrize("has_fitted", [False, True])
def test_columns_categories_and_classes_go_by_name(has_fitted):
    first, second = opened(FIRST), opened(SECOND)
    if has_fitted:
        second.prepare_data()
    second.adopt(first.encoder, first.tasks)
    rows = second.dataset("all")
    assert rows.inputs[:2].tolist() == [[100, 2], [101, 1]]
    assert rows.targets["grade"][:2].tolist() == [2, 1]
    assert second.encoder.numeric == first.encoder.numeric
    assert second.schema == first.schema
    assert rows_to_test(second) == rows_to_test(opened(SECOND))


def test_targets_that_the_model_lacks_are_fitted():
    second = opened(SECOND)
    second.adopt(opened(FIRST).encoder, {})
    assert (second.tasks["grade"].classes, second.encoder.categorical) == (["B", "C"], {"site": ["p", "q", "r"]})


def test_adopting_again_reads_nothing(monkeypatch):
    first, second = opened(FIRST), opened(SECOND)
    second.adopt(first.encoder, first.tasks)
    second.prepare_data()
    monkeypatch.delattr(opening, "open_table")
    for module in (first, second):
        schema = module.schema
        module.adopt(first.encoder, first.tasks)
        module.adopt(first.encoder, {"grade": mw.Classification(3), "mass": mw.Regression()})
        module.dataset("test")
        assert module.schema is schema


@pytest.mark.parametrize(("grades", "codes"), [("CAB", [2, 0, 1]), ("312", [2, 0, 1]), ("212", [2, 1, 2])])
def test_classes_without_names(grades, codes):
    module = opened(FIRST.assign(grade=list(grades) * 10))
    module.adopt(None, {"grade": mw.Classification(3)})
    assert module.dataset("all").targets["grade"][:3].tolist() == codes


@pytest.mark.parametrize("task", [mw.Classification(2, ["A", "B"]), mw.Classification(3)])
def test_an_unknown_class_is_named(task):
    module = opened(SECOND)
    module.adopt(None, {"grade": task})
    with pytest.raises(ValueError, match="row 1, column 'grade': 'C' is none of the model's classes"):
        module.prepare_data()


def test_a_table_to_test_on_needs_one_class_and_no_training_rows():
    first, second = opened(FIRST), opened(SECOND.assign(grade="C", part="test"), split_column="part")
    second.trainer = Trainer(logger=False, accelerator="cpu")
    second.prepare_data()
    second.adopt(first.encoder, first.tasks | {"mass": mw.Regression()})
    assert second.dataset("test").targets["grade"].tolist() == [2] * 20


def test_a_checkpoints_split_outlasts_adoption():
    # 21 rows do not divide evenly, so the order in which the classes are dealt out matters.
    first, same, changed = opened(FIRST[:21]), opened(FIRST[:21]), opened(FIRST)
    for module in (same, changed):
        module.continue_from(checkpoint_of(first))
        module.adopt(opened(SECOND).encoder, {"grade": mw.Classification(3, list("CAB"))})
    assert rows_to_test(same) == rows_to_test(first)
    assert same.dataset("all").targets["grade"][:3].tolist() == [1, 2, 0]
    assert {*rows_to_test(changed)} & {*range(21)} == {*rows_to_test(first)}


def test_a_model_that_cannot_read_the_table():
    with pytest.raises(ValueError, match="image_column"):
        opened(FIRST).adopt(mw.ImageEncoder(1, 8), {})
    module = mw.TableDataModule(FIRST, {"x": "regression"})
    module.adopt(opened(FIRST).encoder, {})
    with pytest.raises(ValueError, match="'x' is an input of the model"):
        module.prepare_data()


def test_the_table_is_prepared_again_when_an_argument_of_its_rows_changes():
    module = opened(FIRST, ignore=[])
    schema, module.batch_size = module.schema, 4
    assert module.schema is schema
    module.test_fraction = 0.5
    assert len(module.dataset("test")) == 15
    module.ignore.append("site")
    assert module.encoder.columns == ["x"]


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_the_schema_is_stored_once_and_with_the_targets_that_the_model_does_not_learn():
    def model():
        trunk = partial(mw.MLP, **first.encoder.trunk_arguments)
        return mw.MWGraDModule(trunk, {"mass": mw.Regression()}, num_particles=2)

    first, trainer = opened(FIRST), quiet_trainer()
    trainer.fit(model(), first)
    stored = torch.load(path := saved(trainer), weights_only=True)
    assert (stored["TableDataModule"], stored["recipe"]["encoder"]["init_args"]) == ({"mirror": None}, {})
    resumed, restored = opened(SECOND), opened(SECOND)
    quiet_trainer().test(model(), resumed, ckpt_path=path, verbose=False)
    restored.continue_from(stored)
    for module in (resumed, restored):
        assert module.schema.inputs == first.schema.inputs
        assert module.dataset("all").targets["grade"][:2].tolist() == [2, 1]


def test_categorical_is_a_spelling_of_columns():
    module = opened(FIRST.assign(x1=FIRST.x % 2, x2=FIRST.x % 3), categorical=["x?"], columns={"x2": "number"})
    assert (list(module.encoder.numeric), list(module.encoder.categorical)) == (["x", "x2"], ["site", "x1"])
