"""A pickled model holds its checkpoint, and loses nothing that its checkpoint lacks."""

import copy
import gzip
import io
import pickle
import pickletools
import shutil
from functools import cache, partial
from importlib import import_module
from multiprocessing.reduction import ForkingPickler

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.checkpoints import stored_pickles, stored_runs
from tests.checkpoints.stored_pickles import MODELS, Scaled, doubled, fitted, model, rows
from tests.helpers import FIXTURES, flat, loader, quiet_trainer

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
X = rows()[0]


def modules_named(value):
    """The modules of this package that the value's pickle imports."""
    operations = pickletools.genops(pickle.dumps(value, protocol=2))
    names = {argument.split()[0] for operation, argument, _ in operations if operation.name == "GLOBAL"}
    return {name for name in names if name.startswith("mtl_mwgrad")}


def again(value):
    return pickle.loads(pickle.dumps(value))


def means(of_model):
    return {task: prediction.mean for task, prediction in of_model.predict(X.to(of_model.dtype)).items()}


def settings(of_model):
    modes = {name: module.training for name, module in of_model.named_modules()}
    frozen = {name for name, parameter in of_model.named_parameters() if not parameter.requires_grad}
    return type(of_model), modes, frozen, of_model.spec, of_model.subclass_spec, dict(of_model.hparams)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MWGRAD_CACHE", str(tmp_path / "cache"))


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_whole_and_names_no_internal_module(name):
    original = fitted(MODELS[name]())
    before = copy.deepcopy(original.state_dict())
    random_state = torch.get_rng_state()
    opened = again(original)
    assert modules_named(original) <= {"mtl_mwgrad"}
    assert torch.equal(torch.get_rng_state(), random_state)
    for state in (original.state_dict(), opened.state_dict()):
        assert_close(state, before, rtol=0, atol=0, equal_nan=True)
    assert settings(opened) == settings(original)
    assert str(opened.report) == str(original.report)
    assert_close(opened.intervals(X, 0.8), original.intervals(X, 0.8), rtol=0, atol=0)
    assert torch.equal(flat(fitted(opened)), flat(fitted(original)))


def test_a_shipped_model_is_plain_data_and_tensors():
    stored = fitted(MODELS["shipped"]()).__reduce_ex__(2)[2]
    assert not stored["replaced"]
    assert stored["attributes"].keys() == {""}
    assert stored["attributes"][""].keys() <= {"report", "_metric_attributes"}


def test_dense_heads_keep_the_size_of_their_targets():
    tasks = {"mask": mw.Segmentation(3), "depth": mw.DenseRegression()}
    original = model(trunk=partial(nn.Conv2d, 1, 4, 3), tasks=tasks, feature_dim=4)
    images = torch.randn(8, 1, 8, 8)
    quiet_trainer().fit(original, loader(images, {"mask": torch.randint(3, (8, 4, 4)), "depth": torch.randn(8, 4, 4)}))
    assert modules_named(original) == {"mtl_mwgrad"}
    assert_close(again(original)(images), original(images), rtol=0, atol=0)


def test_joblib_and_torch_save_keep_the_precision_and_the_mode():
    original = fitted(model()).double().eval()
    original.ensemble.heads.train()
    joblib.dump(original, "model.joblib")
    torch.save(original, "model.pt")
    for opened in (joblib.load("model.joblib"), torch.load("model.pt", weights_only=False)):
        assert opened.dtype == flat(opened).dtype == torch.float64
        assert settings(opened) == settings(original)
        assert_close(means(opened), means(original), rtol=0, atol=0)


def test_settings_that_were_changed_by_hand_last():
    original = model()
    original.flow.temperature = 0.5
    original.flow.weighting = mw.MinNorm()
    original.ensemble.trunks.module.layers[-1].p = 0.25
    original.example_input_array = X
    original.lr = 0.125
    original.note = np.arange(3)
    opened = again(original)
    assert opened.flow.temperature == 0.5
    assert isinstance(opened.flow.weighting, mw.MinNorm)
    assert opened.ensemble.trunks.module.layers[-1].p == 0.25
    assert torch.equal(opened.example_input_array, X)
    assert opened.lr == 0.125
    assert opened.note.tolist() == [0, 1, 2]


def test_a_compiled_trunk_and_a_hook_in_a_stacked_one_last():
    compiled = model(trunk=partial(stored_pickles.SMALL_MLP, 3, batch_norm=True))
    compiled.ensemble.trunks[0] = torch.compile(compiled.ensemble.trunks[0], backend="eager")
    assert type(again(compiled).ensemble.trunks[0]) is type(compiled.ensemble.trunks[0])
    hooked = model()
    plain = means(hooked)["y"]
    hooked.ensemble.trunks.module.layers[1].register_forward_hook(doubled)
    assert not torch.equal(means(hooked)["y"], plain)
    assert_close(means(again(hooked)), means(hooked))


class Entangled(mw.MWGraDModule):
    """Its attributes lead into the networks and back to itself, and it keeps one of them out of its pickle."""

    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.calls = 0
        self.first_trunk = self.ensemble.trunks[0]
        self.tied = nn.Linear(3, 4, bias=False)
        self.tied.weight = self.first_trunk.layers[1].weight
        self.handle = self.first_trunk.register_forward_hook(self.count)
        self.stream = (line for line in ())

    def count(self, *arguments):
        self.calls += 1

    def __getstate__(self):
        attributes = super().__getstate__()
        del attributes["stream"]
        return attributes

    def __setstate__(self, attributes):
        self.__dict__.update(attributes, stream="reopened")


def sent_to_a_process(value):
    stream = io.BytesIO()
    pickler = pickle.Pickler(stream)
    pickler.dispatch_table = {Entangled: ForkingPickler(stream).dispatch_table[Entangled]}
    pickler.dump(value)
    assert b"Ensemble" in stream.getvalue()  # it is not rebuilt
    return pickle.loads(stream.getvalue())


@pytest.mark.parametrize("copied", [again, copy.deepcopy, sent_to_a_process])
def test_nothing_is_untied(copied):
    original = model(Entangled, trunk=partial(stored_pickles.SMALL_MLP, 3, batch_norm=True))
    opened, optimizer = copied((original, torch.optim.SGD(original.parameters())))
    assert opened.first_trunk is opened.ensemble.trunks[0]
    assert opened.tied.weight is opened.first_trunk.layers[1].weight
    assert list(map(id, optimizer.param_groups[0]["params"])) == list(map(id, opened.parameters()))
    assert opened.stream == "reopened"
    opened.predict(X)
    opened.handle.remove()
    opened.predict(X)
    assert (opened.calls, original.calls) == (1, 0)


def test_one_particle_of_a_subclass_comes_back():
    alone = model(partial(Scaled, 2), backbone=stored_pickles.dense_backbone, adapters=mw.LoRA(rank=2)).particle(1)
    assert settings(again(alone)) == settings(alone)
    assert_close(means(again(alone)), means(alone), rtol=0, atol=0)


class Halving(mw.TableEncoder):
    def forward(self, inputs):
        return super().forward(inputs) / self.divisor


def test_an_own_encoder_of_a_table_comes_back():
    table = pd.DataFrame({"x": np.arange(20.0), "y": np.arange(20.0) % 3})
    data = mw.TableDataModule(table, {"y": "regression"}, inputs=["x"])
    original = model(trunk=partial(stored_pickles.SMALL_MLP, 1), tasks=data.tasks)
    original.ensemble.encoder = Halving()
    original.ensemble.encoder.divisor = 2
    quiet_trainer().fit(original, data)
    opened = again(original)
    assert isinstance(opened.ensemble.encoder, Halving)
    assert opened.split_record == original.split_record
    assert_close(opened(table), original(table), rtol=0, atol=0)


def test_a_pretrained_backbone_opens_without_its_files():
    stored_runs.write_reviews()
    original = model(backbone=partial(mw.TextBackbone, "words"), trunk=stored_pickles.SMALL_MLP).eval()
    assert modules_named(original) == {"mtl_mwgrad"}
    pickled = pickle.dumps(original)
    shutil.rmtree("words")
    tokens = torch.tensor([[5, 6, 7], [8, 9, -1]])
    assert_close(pickle.loads(pickled)(tokens), original(tokens), rtol=0, atol=0)


# What format 5 pickled


@cache
def format_5():
    return pickle.loads(gzip.decompress((FIXTURES / "format_5" / "pickles.gz").read_bytes()))


@pytest.mark.parametrize("name", MODELS)
def test_an_old_model_predicts_as_it_did_and_fits_again(name):
    pickled, answers = format_5()["model", name]
    opened = pickle.loads(pickled)
    for each in (opened, again(opened)):
        assert_close(means(each), answers)
    assert settings(opened)[:3] == settings(fitted(MODELS[name]()))[:3]
    assert opened.intervals(X, 0.8).keys() == {"a", "y"} <= opened.report["tasks"].keys()
    before = flat(opened)
    assert not torch.equal(flat(fitted(opened)), before)


def test_an_old_subclass_keeps_its_attributes():
    opened = pickle.loads(format_5()["model", "own trunk"][0])
    assert (opened.factor, opened.offset.tolist()) == (3, [1, 1])


def test_an_old_model_of_pixels_reads_its_table():
    stored_runs.write_photos()
    pickled, answers = format_5()["pixels"]
    opened = pickle.loads(pickled)
    for each in (opened, again(opened)):
        assert_close(each.predict(pd.read_csv("photos.csv"))["level"].mean, answers)


@pytest.mark.parametrize("name", ["ids", "large", "adapters"])
def test_an_old_estimator_predicts_as_it_did_and_pickles_anew(name):
    inputs, target = stored_pickles.tables()[name]
    pickled, answers = format_5()["estimator", name]
    opened = pickle.loads(pickled)
    for each in (opened, again(opened)):
        np.testing.assert_allclose(each.predict(inputs), answers, atol=1e-6)
    assert modules_named(opened) == {"mtl_mwgrad"}
    if name != "adapters":  # the record of the split still knows the training rows
        table = inputs.assign(y0=target)
        data = mw.TableDataModule(table, {"y0": "regression"}, inputs=list(inputs), split_seed=1)
        rows_of_new_split = len(data.dataset("val"))
        data = mw.TableDataModule(table, {"y0": "regression"}, inputs=list(inputs), split_seed=1)
        quiet_trainer().validate(opened.model_, data, verbose=False)
        assert len(data.dataset("val")) != rows_of_new_split


def test_only_the_paths_that_a_pickle_can_name_are_served():
    assert import_module("mtl_mwgrad.recipes.estimators").MWGraDRegressor is mw.MWGraDRegressor
    with pytest.raises(ModuleNotFoundError):
        import_module("mtl_mwgrad.recipes.planning")
