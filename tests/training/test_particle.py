"""`model.particle(i)`, and what `predict` takes."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import flat, loader, mwgrad, quiet_trainer, saved, scored, tiny_backbone, tiny_data, tiny_model

X, TARGETS = tiny_data()
NETWORKS = {
    "looped": {},
    "stacked": {"trunk": partial(mw.MLP, 3, 4, 2)},
    "shared matrices": {"trunk": partial(mw.SharedMLP, 3, 4)},
    "heads alone": {"trunk": nn.Identity, "backbone": tiny_backbone, "feature_dim": 3},
    "weights per particle": {"method": "mgda"},
    "own heads": {"tasks": {"a": mw.Classification(3, head=partial(nn.Linear, out_features=3)), "b": mw.Binary()}},
}


@pytest.mark.parametrize("networks", NETWORKS.values(), ids=NETWORKS)
def test_a_particle_predicts_tests_and_is_stored_alone(networks):
    quiet_trainer().fit(model := tiny_model(**networks), loader(X, TARGETS))
    before, each = flat(model), model.eval().ensemble.outputs(X)["a"].softmax(-1)
    for index in (0, 1, -1):
        alone = model.particle(index)
        assert_close(alone.predict(X)["a"].mean, each[index])
    assert scored(alone, X, TARGETS)["a"]["accuracy"] == pytest.approx(
        (each[-1].argmax(1) == TARGETS["a"]).float().mean()
    )
    assert_close(mw.load(saved(alone.trainer), trust=True).predict(X)["a"].mean, each[-1])
    quiet_trainer().fit(alone.train(), loader(X, TARGETS))
    assert torch.equal(flat(model), before)


def test_a_particle_is_exported():
    model, trainer = tiny_model(trunk=partial(mw.MLP, 3, 4, 2)), quiet_trainer()
    trainer.fit(model, loader(X, TARGETS))
    mwgrad("export", "--ckpt_path", saved(trainer), "--particle", 1, "--input_shape", 3)
    assert_close(torch.export.load("model.pt2").module()(X)["a"]["mean"], model.particle(1).predict(X)["a"].mean)
    with pytest.raises(ValueError, match=r"no particle 3\. Choose one from 0 to 2"):
        model.particle(3)


def test_predict_takes_numpy_in_any_structure():
    class Keyed(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs["x"][0]) * inputs["factor"]

    array = X.double().numpy()[::-1]
    array.flags.writeable = False
    assert_close((model := tiny_model()).predict(array), model.predict(X.flip(0)), equal_nan=True)
    model, ones = tiny_model(trunk=partial(Keyed, 3, 4)), np.ones((32, 1), int)
    expected = model({"x": (X.flip(0),), "factor": torch.tensor(ones)})
    assert_close(model({"x": (array,), "factor": ones, "names": np.array(["a"])}), expected)
