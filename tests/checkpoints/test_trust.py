"""Other people's checkpoints are only data."""

import os
import shutil
import sys
from collections import OrderedDict
from contextlib import suppress
from copy import copy, deepcopy
from functools import partial, reduce
from itertools import groupby
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import mtl_mwgrad as mw
from mtl_mwgrad.checkpoints import checkpoint_format, trust
from mtl_mwgrad.checkpoints.formats import FORMAT_VERSION
from mtl_mwgrad.checkpoints.specs import build, describe
from mtl_mwgrad.checkpoints.trust import vetted
from mtl_mwgrad.cli.runs import assembly, request
from tests.helpers import (
    FIXTURES,
    checkpoint,
    loader,
    mwgrad,
    newest_run,
    quiet_trainer,
    saved,
    tiny_data,
    tiny_model,
    tiny_trunk,
)

FORMAT_1 = FIXTURES / "format_1"
TABLE = ["--data", "TableDataModule", "--data.path", "table.csv", "--data.targets", "{y: regression}"]
TRAIN = ["train", *TABLE, "--recipe", "none", "--model.num_particles", 2, "--trainer.max_epochs", 1]


@pytest.fixture
def stranger(tmp_path, monkeypatch):
    """A module that leaves a mark when it is imported."""
    (tmp_path / "stranger.py").write_text("open('imported', 'w').close()\nfrom mtl_mwgrad import ConvNet as Thing\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield Path("imported")
    sys.modules.pop("stranger", None)


def edited(*keys, value):
    whole = part = checkpoint(FORMAT_1 / "images")
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    torch.save(whole, "edited.ckpt")
    return "edited.ckpt"


@pytest.mark.parametrize(
    "keys",
    [
        ("model", "trunk"),
        ("model", "estimator"),
        ("model", "tasks", "top_left"),
        ("model", "trunk", "init_args", "width"),
        ("encoder",),
        ("data",),
    ],
)
def test_a_foreign_class_path_is_not_imported(stranger, keys, capsys):
    path = edited("recipe", *keys, value={"class_path": "stranger.Thing"})
    with pytest.raises(SystemExit):
        mwgrad("evaluate", "--ckpt_path", path)
    assert "--trust" in capsys.readouterr().err
    assert not stranger.exists()


@pytest.mark.parametrize(
    "name", ["mtl_mwgrad.load", "mtl_mwgrad.files.os.getcwd", "torch.load", "torch.nn.init.torch.load"]
)
def test_a_trusted_prefix_is_not_enough(name):
    with pytest.raises(ValueError, match="trust"):
        mw.load(edited("recipe", "model", "trunk", "class_path", value=name))


def test_trust_imports_it(stranger):
    model = mw.load(edited("recipe", "model", "trunk", "class_path", value="stranger.Thing"), trust=True)
    assert stranger.exists()
    assert isinstance(model.ensemble.trunks.module, mw.ConvNet)


def test_lightnings_instantiator_is_not_imported(stranger):
    path = edited("hyper_parameters", value={"_instantiator": "stranger.Thing", "_class_path": "stranger.Thing"})
    assert mw.MWGraDModule.load_from_checkpoint(path).tasks.keys() == {"top_left", "bottom_right"}
    mwgrad("train", "--config", FORMAT_1 / "images" / "config.yaml", "--ckpt_path", path)
    assert not stranger.exists()


def test_no_object_is_unpickled():
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    with pytest.raises(ValueError, match="not opened"):
        mw.load(edited("extra", value=MakesAFolder()), trust=True)
    assert not Path("unpickled").exists()


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=f"format {FORMAT_VERSION + 1}.*Upgrade"):
        mw.load(edited("format_version", value=FORMAT_VERSION + 1))


def test_a_lambda_trunk_is_passed_again():
    model, trainer = tiny_model(trunk=lambda: tiny_trunk()), quiet_trainer()
    trainer.fit(model, loader(*tiny_data()))
    trainer.save_checkpoint("own.ckpt")
    with pytest.raises(ValueError, match="Pass it again"):
        mw.load("own.ckpt")
    x, _ = tiny_data()
    assert_close(mw.load("own.ckpt", trunk=tiny_trunk)(x), model(x))


def test_a_mapping_cannot_hide_its_values(stranger):
    """torch's safe unpickler lets a file set attributes of an OrderedDict, which then shadow its methods."""
    arguments = OrderedDict(width={"class_path": "stranger.Thing"})
    arguments.values = set
    with pytest.raises(ValueError, match="trust"):
        mw.load(edited("recipe", "model", "trunk", "init_args", value=arguments))
    assert not stranger.exists()


def write_table(first="a", second="b", target="y"):
    a, b = torch.randn(2, 40).numpy()
    frame = pd.DataFrame({first: a, second: b, target: a + b})
    frame.to_csv("table.csv", index=False)
    return frame


def table_model(targets):
    data = mw.TableDataModule("table.csv", targets)
    return mw.MWGraDModule(partial(mw.MLP, **data.encoder.trunk_arguments), data.tasks, num_particles=2), data


def places(value, keys=()):
    """The keys that lead to each value and each container. One tensor stands for its whole state dict."""
    if isinstance(value, dict | list) and keys[-1:] not in [("state_dict",), ("loops",), ("optimizer_states",)]:
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            yield (*keys, key)
            yield from places(value[key], (*keys, key))


def replaced(container, keys, value):
    container = copy(container)
    container[keys[0]] = replaced(container[keys[0]], keys[1:], value) if keys[1:] else value
    return container


def marked(whole, chosen):
    """With a marker at each of the `chosen` places, in a mapping whose methods say that it is empty."""
    marker = OrderedDict(class_path="stranger.Thing", init_args={})
    marker.values = OrderedDict
    same_tensors = {id(leaf): leaf for leaf in tree_leaves(whole) if isinstance(leaf, torch.Tensor)}
    return deepcopy(reduce(partial(replaced, value=marker), chosen, whole), same_tensors)


def with_trainer(stage, path):
    model, data = table_model({"y": "regression"})
    getattr(quiet_trainer(limit_train_batches=1), stage)(model, datamodule=data, ckpt_path=path, weights_only=True)


ROUTES = {
    "load": mw.load,
    "Trainer.fit": partial(with_trainer, "fit"),
    "Trainer.test": partial(with_trainer, "test"),
    "resume": lambda path: mwgrad(*TRAIN, "--ckpt_path", path),
    "init_from": lambda path: mwgrad(*TRAIN, "--init_from", path, "--trainer.fast_dev_run", "true"),
    "evaluate": lambda path: mwgrad("evaluate", "--ckpt_path", path),
    "predict": lambda path: mwgrad("predict", "--ckpt_path", path, "table.csv"),
    "export": lambda path: mwgrad("export", "--ckpt_path", path),
}


def remembered(function):
    """It runs once for equal arguments. An argument with a marker in it is a new one, so none goes unparsed."""
    results = {}

    def call(*arguments):
        if (key := repr(arguments)) not in results:
            results[key] = function(*arguments)
        return deepcopy(results[key])

    return call


class Opened(BaseException):
    """Ends a route once it has built all that it builds."""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("route", ROUTES)
def test_no_place_in_a_checkpoint_runs_code(stranger, route, monkeypatch):
    def stop(*arguments, **keywords):
        raise Opened

    write_table()
    mwgrad(*TRAIN)
    whole, path = checkpoint(newest_run()), shutil.copy(newest_run() / "checkpoints" / "last.ckpt", "marked.ckpt")
    ROUTES[route](newest_run() / "checkpoints" / "last.ckpt")  # untouched, it opens
    monkeypatch.setattr("lightning.pytorch.Trainer._run_stage", stop)
    monkeypatch.setattr("torch.export.export", stop)
    # Parsing the same command hundreds of times would be most of this test's time. So would writing and unpickling
    # each file, and the test of a mapping that hides its values shows that a marker survives both.
    monkeypatch.setattr(request, "parse", remembered(request.parse))
    monkeypatch.setattr(assembly, "trainer_arguments", remembered(assembly.trainer_arguments))

    def try_out(chosen):
        """Many places at once. A refusal is fine, but may have come before the others were reached."""
        monkeypatch.setattr(torch, "load", lambda *_, **__: marked(whole, chosen))
        try:
            with suppress(Opened):
                ROUTES[route](path)
        except (Exception, SystemExit):
            size = 1 if len(chosen) <= 8 else len(chosen) // 2
            for start in range(0, len(chosen), size) if len(chosen) > 1 else ():
                try_out(chosen[start : start + size])
        assert not stranger.exists(), chosen

    for _, same_depth in groupby(sorted(places(whole), key=len), len):
        try_out(list(same_depth))

    # The control: on this route the same marker does run, once nothing is vetted, as under trust.
    monkeypatch.setattr(trust, "_is_trusted", lambda path: True)
    monkeypatch.setattr(checkpoint_format, "confined_recipe", dict)
    with pytest.raises(AssertionError):
        try_out([("recipe", "model", "trunk") if route == "init_from" else ("recipe", "encoder", "init_args", "any")])
    assert stranger.exists()


def test_the_marker_runs_under_trust(stranger):
    torch.save(marked(checkpoint(FORMAT_1 / "images"), [("recipe", "model", "trunk")]), "marked.ckpt")
    with pytest.raises(ValueError, match="trust"):
        mw.load("marked.ckpt")
    assert not stranger.exists()
    with pytest.raises(ValueError, match="cannot be built"):
        mw.load("marked.ckpt", trust=True)
    assert stranger.exists()


TABLE_SPEC = {"class_path": "mtl_mwgrad.TableDataModule", "init_args": {"path": "x.csv", "targets": {"y": "binary"}}}
ENCODER_SPEC = {"class_path": "mtl_mwgrad.TextBackbone", "init_args": {"encoder": "acme/words"}}


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (("model", "temperature"), {"class_path": "mtl_mwgrad.TableRecipe", "init_args": {"data": TABLE_SPEC}}),
        (("model", "temperature"), {"class_path": "torch.nn.Identity"}),
        (("model", "priorities"), {"top_left": [TABLE_SPEC]}),
        (("model", "priorities"), {"pairs": [["top_left", TABLE_SPEC]]}),
        (("model", "no_such_argument"), TABLE_SPEC),
        (("model", "estimator"), ENCODER_SPEC),
        (("model", "tasks", "top_left"), ENCODER_SPEC),
        (("model", "trunk"), TABLE_SPEC | {"factory": True}),
        (("model", "trunk"), ENCODER_SPEC),
        (("model", "trunk", "init_args", "width"), ENCODER_SPEC),
        (("model", "trunk", "dict_kwargs"), {"width": TABLE_SPEC}),
        (("model", "trunk", "width"), TABLE_SPEC),
        (("model", "trunk"), {"class_path": "torch.nn.Identity", "init_args": {"x": ENCODER_SPEC}, "factory": True}),
        (("encoder",), ENCODER_SPEC),
        (("data",), ENCODER_SPEC),
        (("data", "init_args", "root"), TABLE_SPEC),
    ],
)
def test_an_argument_builds_only_what_its_type_allows(keys, value, monkeypatch, capsys):
    def build_it(self, *arguments, **keywords):
        pytest.fail(f"it built a {type(self).__name__}")

    path = edited("recipe", *keys, value=value)
    for cls in (mw.TableDataModule, mw.TableRecipe, mw.TextBackbone):
        monkeypatch.setattr(cls, "__init__", build_it)
    with pytest.raises(SystemExit):
        mwgrad("evaluate", "--ckpt_path", path)
    assert "where no such thing belongs" in capsys.readouterr().err


def test_a_run_of_the_users_own_code_resumes_by_its_config():
    write_table()
    Path("own_code.py").write_text("from mtl_mwgrad import MLP\ndef trunk(in_features): return MLP(in_features, 8)")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path.cwd())
        mwgrad(*TRAIN, "--model.trunk", "own_code.trunk")
        mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 2)
    assert checkpoint(newest_run())["epoch"] >= 1
    assert checkpoint(newest_run())["recipe"]["model"]["trunk"]["class_path"] == "own_code.trunk"


@pytest.mark.parametrize(
    "names", [("class_path", "b", "y"), ("a", "b", "class_path"), ("tensor", "dtype", "unsaved"), ("a", "b", "pairs")]
)
def test_column_names_are_data(names):
    frame = write_table(*names)
    model, data = table_model({names[-1]: "regression"})
    (trainer := quiet_trainer()).fit(model, data)
    assert_close(mw.load(saved(trainer))(frame), model.eval()(frame))
    mwgrad("evaluate", "--ckpt_path", "model.ckpt")


@pytest.mark.parametrize(
    "mapping",
    [{"class_path": "os.getcwd"}, {"tensor": "binary", "dtype": "binary"}, {"unsaved": "x"}, {"pairs": [["a", 1]]}],
)
def test_a_mapping_that_looks_like_a_spec_stays_a_mapping(mapping):
    assert build(vetted(describe(mapping), trust=False)) == mapping


@pytest.mark.parametrize("key", ["adapters", "trunk", "backbone"])
@pytest.mark.parametrize("value", ["stranger.Thing", ["stranger.Thing"], {"class_path": ["stranger.Thing"]}])
def test_a_bare_import_path_does_not_reach_the_parser(stranger, key, value, capsys):
    path = edited("recipe", "model", key, value=value)
    with pytest.raises(SystemExit):
        mwgrad("train", "--data", "MultiFashionSample", "--trainer.fast_dev_run", "true", "--init_from", path)
    assert not stranger.exists()
    assert f"The checkpoint's {key} cannot be taken" in capsys.readouterr().err


def test_the_arguments_of_a_foreign_trunk_build_nothing_on_resuming(capsys):
    write_table()
    mwgrad(*TRAIN, "--recipe", "smooth")
    stored = checkpoint(newest_run())
    recipe = {"class_path": "mtl_mwgrad.TableRecipe", "init_args": {"data": TABLE_SPEC}}
    stored["recipe"]["model"]["trunk"] = {"class_path": "stranger.Thing", "init_args": {"embedded": recipe}}
    torch.save(stored, "theirs.ckpt")
    with pytest.raises(SystemExit):
        mwgrad(*TRAIN, "--recipe", "smooth", "--ckpt_path", "theirs.ckpt")
    assert "misplaced mtl_mwgrad.TableRecipe" in capsys.readouterr().err
