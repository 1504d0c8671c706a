"""What earlier releases stored of a user's subclasses of tasks and encoders."""

import gzip
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints.formats import format_5_columns
from mtl_mwgrad.checkpoints.specs import build
from tests.checkpoints.stored_subclasses import IMAGES, TABLE, HalvedImages, model
from tests.helpers import FIXTURES

STORED = pickle.loads(gzip.decompress((FIXTURES / "format_4" / "subclasses.gz").read_bytes()))


@pytest.mark.parametrize("name", STORED)
def test_an_old_pickle_predicts_as_it_did_and_pickles_anew(name):
    pickled, reads_table, answers = STORED[name]
    opened = pickle.loads(pickled)
    for each in (opened, pickle.loads(pickle.dumps(opened))):
        assert_close(each.predict(TABLE if reads_table else IMAGES)["y"].mean, answers)


def test_a_subclass_of_the_image_encoder_is_built_without_its_column():
    arguments = dict.fromkeys(["column", "mean", "std", "value_range"]) | {"channels": 1, "size": 8, "background": 0}
    recipe = {"encoder": {"class_path": f"{HalvedImages.__module__}.HalvedImages", "init_args": arguments}}
    format_5_columns.upgrade({"recipe": recipe})
    assert isinstance(build(recipe["encoder"]), HalvedImages)


class OwnHead(mw.Regression):
    def make_head(self, feature_dim):
        return nn.Linear(feature_dim, 2)


def test_a_regression_of_format_1_needs_no_variance_layer():
    own = model({"y": OwnHead()})
    moments = torch.tensor([10.0, 5.0, 4.0], dtype=torch.float64)
    own.load_state_dict(own.state_dict() | {"ensemble.task_list.0._extra_state": moments})
    assert own.tasks["y"].mean_and_std == (5, 2)
