"""A subclass with its own arguments, hooks and buffers, from Python and from YAML."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from torch.testing import assert_close

import mtl_mwgrad as mw
from tests.helpers import (
    PLANTS,
    assert_same_state,
    checkpoint,
    loader,
    mwgrad,
    newest_run,
    quiet_trainer,
    saved,
    tiny_data,
    train,
)

BATCHES = loader(*tiny_data())
TASKS = {"a": mw.Classification(3), "b": mw.Classification(2)}
TRUNK = partial(mw.MLP, 3, 4, 1)


class Counting(mw.MWGraDModule):
    def __init__(self, stride: int = 1, sides=(1, 2), **arguments):
        super().__init__(**arguments)
        self.save_hyperparameters(ignore=["estimator", "weighting"])
        self.stride, self.sides, self.note = stride, sides, None
        self.register_buffer("count", torch.zeros(()))

    def on_train_batch_end(self, *_):
        self.count += self.stride

    def on_save_checkpoint(self, checkpoint):
        super().on_save_checkpoint(checkpoint)
        checkpoint["note"] = f"step {self.global_step}"

    def on_load_checkpoint(self, checkpoint):
        super().on_load_checkpoint(checkpoint)
        self.note = checkpoint["note"]


class Narrow(mw.MWGraDModule):
    """It takes little of what its base does, and saves no hyperparameters."""

    def __init__(self, tasks, width: int = 2, num_particles: int = 2):
        super().__init__(partial(mw.MLP, 36 * 36, width, 1), tasks, num_particles=num_particles)


class OnlyHooks(mw.MWGraDModule):
    def on_train_start(self):
        self.has_started = True


class Altering(mw.MWGraDModule):
    """It changes its arguments before its base sees them."""

    def __init__(self, members=1, *positional, **arguments):
        self.label = arguments.pop("label", None)
        arguments["temperature"] /= 2
        members += 1
        super().__init__(*positional, num_particles=members, **arguments)


def fitted(model, **arguments):
    (trainer := quiet_trainer()).fit(model, BATCHES, **arguments)
    return saved(trainer)


@pytest.mark.parametrize("load", [Counting.load_from_checkpoint, partial(mw.load, trust=True)])
def test_it_loads_with_its_arguments_hooks_and_buffers(load):
    model = Counting(7, (3, 4), trunk=TRUNK, tasks=TASKS, num_particles=2)
    loaded = load(path := fitted(model))
    assert (type(loaded), loaded.stride, loaded.sides, loaded.note) == (Counting, 7, (3, 4), "step 4")
    assert (loaded.hparams.stride, loaded.count) == (7, 28)
    assert any(buffer is loaded.count for buffer in loaded.buffers())
    assert_close(loaded.state_dict(), model.state_dict())
    assert load(path, stride=2).stride == 2


def test_it_loads_with_the_arguments_that_it_was_called_with():
    loaded = Altering.load_from_checkpoint(fitted(Altering(2, TRUNK, TASKS, temperature=0.5, label="mine")))
    assert (loaded.flow.num_particles, loaded.flow.temperature, loaded.label) == (3, 0.25, "mine")


def test_it_resumes():
    path = fitted(Counting(7, trunk=TRUNK, tasks=TASKS))
    quiet_trainer(max_epochs=2).fit(model := Counting(7, trunk=TRUNK, tasks=TASKS), BATCHES, ckpt_path=path)
    assert (model.note, model.count) == ("step 4", 56)


def test_an_earlier_checkpoint_gives_it_its_hyperparameters():
    stored = torch.load(fitted(Counting(7, trunk=TRUNK, tasks=TASKS)), weights_only=True)
    del stored["recipe"]["subclass"]
    torch.save(stored, "old.ckpt")
    assert Counting.load_from_checkpoint("old.ckpt").stride == 7


def test_without_trust_it_is_refused():
    with pytest.raises(ValueError, match=r"is a \S+\.Counting, and importing that runs its code.*--trust"):
        mw.load(fitted(Counting(trunk=TRUNK, tasks=TASKS)))
    model = OnlyHooks(TRUNK, TASKS)
    path = fitted(model)
    with pytest.raises(ValueError, match="--trust"):
        mw.load(path)
    assert_close(OnlyHooks.load_from_checkpoint(path).state_dict(), model.state_dict())


@pytest.mark.parametrize(
    "spec",
    [
        {"class_path": "pathlib.Path", "init_args": {}},
        {"class_path": "mtl_mwgrad.TableDataModule", "init_args": {"path": "a.csv", "targets": {"y": "binary"}}},
    ],
)
def test_naming_the_class_does_not_trust_its_arguments(spec):
    stored = torch.load(fitted(Counting(trunk=TRUNK, tasks=TASKS)), weights_only=True)
    stored["recipe"]["subclass"]["init_args"]["sides"], stored["hyper_parameters"] = spec, {}
    torch.save(stored, "theirs.ckpt")
    with pytest.raises(ValueError, match="sides was not loaded"):
        Counting.load_from_checkpoint("theirs.ckpt")
    assert type(Counting.load_from_checkpoint("theirs.ckpt", trust=True).sides).__name__.endswith(("Path", "Module"))


def test_from_yaml_it_trains_resumes_and_evaluates(capsys):
    Path("mine.yaml").write_text(
        yaml.dump({"model": {"class_path": f"{__name__}.Counting", "init_args": {"stride": 3}}})
    )
    whole = train("--config", "mine.yaml", "--model.lr_scheduler", "null", root="whole")
    first = train("--config", "mine.yaml", "--model.lr_scheduler", "null", "--trainer.max_epochs", 1)
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 2)
    assert_same_state(checkpoint(whole), checkpoint(first))
    assert checkpoint(first)["state_dict"]["count"] == 36

    best = ["--ckpt_path", first / "checkpoints" / "best.ckpt"]
    mwgrad("evaluate", *best, "--trust", "--output", "again.json")
    assert json.loads(Path("again.json").read_text()) == json.loads((first / "metrics.json").read_text())
    for command, error in (
        (["evaluate", *best], "--trust"),
        (["train", "--config", first / "config.yaml", *best, "--model.stride", 4], "model.stride was 3, not 4"),
    ):
        with pytest.raises(SystemExit):
            mwgrad(*command)
        assert error in capsys.readouterr().err


def test_it_takes_a_tables_recipe():
    flags = ["--data", "TableDataModule", "--data.path", PLANTS, "--data.targets", "{height: regression}"]
    flags += ["--model.class_path", f"{__name__}.Counting", "--model.init_args.stride", 5]
    mwgrad("train", *flags, "--recipe", "smooth", "--trainer.max_steps", 2)
    model = mw.load(newest_run() / "checkpoints" / "last.ckpt", trust=True)
    assert (model.count, model.flow.num_particles) == (10, 8)


def test_it_need_not_take_the_arguments_of_its_base(capsys):
    flags = ["--data", "MultiFashionSample", "--data.train_size", 32, "--data.val_size", 8, "--data.test_size", 8]
    flags += ["--model", f"{__name__}.Narrow", "--trainer.max_epochs", 1]
    mwgrad("train", *flags, "--model.width", 3)
    mwgrad("train", "--ckpt_path", "last", "--trainer.max_epochs", 2)
    model = Narrow.load_from_checkpoint(newest_run() / "checkpoints" / "last.ckpt")
    assert (model.ensemble.feature_dim, model.flow.num_particles) == (3, 2)
    for more, error in (
        (["--model.trunk", "LeNet"], "Narrow takes no `trunk`"),
        (["--model", "os.PathLike"], "is none"),
    ):
        with pytest.raises(SystemExit):
            mwgrad("train", *flags, *more)
        assert error in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "error"),
    [
        ("{init_args: 5}", "must hold `key: value` lines"),
        ("{class_path: nowhere.Model}", "Cannot import nowhere.Model"),
        ("{class_path: [a]}", "Cannot import"),
        (f"{{class_path: {__name__}.Counting, init_args: {{strid: 2}}}}", "strid"),
        ("{losses: {both: nowhere.f}}", "nowhere"),
        ("{priorities: [1, 2]}", "priorities"),
    ],
)
def test_a_mistake_in_the_config_is_one_line(model, error, capsys):
    Path("mine.yaml").write_text(f"model: {model}")
    with pytest.raises(SystemExit):
        train("--config", "mine.yaml")
    (line,) = capsys.readouterr().err.splitlines()
    assert error in line


class Typed(mw.MWGraDModule):
    def __init__(self, notes: Path = Path("notes"), **arguments):
        super().__init__(**arguments)
        self.file = notes / "first.txt"


def test_its_arguments_get_their_types_from_yaml_and_from_a_checkpoint():
    folder = train("--model", f"{__name__}.Typed", "--model.notes", "here", "--trainer.max_epochs", 1)
    assert Typed.load_from_checkpoint(folder / "checkpoints" / "last.ckpt").file == Path("here/first.txt")


class WithoutSuper(mw.MWGraDModule):
    """Lightning's own hooks are empty, so their overrides seldom call `super()`."""

    def on_save_checkpoint(self, checkpoint):
        checkpoint["note"] = "kept"

    def on_load_checkpoint(self, checkpoint):
        self.note = checkpoint["note"]

    def on_validation_epoch_start(self):
        self.passes = getattr(self, "passes", 0) + 1

    def on_validation_epoch_end(self):
        self.log("own", self.passes)

    def on_test_epoch_end(self):
        self.log("own", 0.0)


class Grandchild(WithoutSuper):
    def on_validation_epoch_end(self):
        super().on_validation_epoch_end()


@pytest.mark.parametrize("name", ["WithoutSuper", "Grandchild"])
def test_its_hooks_need_not_call_super(name):
    plain, own = train(), train("--model", f"{__name__}.{name}")
    assert_same_state(checkpoint(own, "best"), checkpoint(plain, "best"))
    assert (own / "metrics.json").read_text() == (plain / "metrics.json").read_text()
    assert mw.load(own / "checkpoints" / "best.ckpt", trust=True).note == "kept"


def test_it_may_replace_the_whole_validation():
    class OwnValidation(mw.MWGraDModule):
        def validation_step(self, batch, batch_idx):
            pass

        def on_validation_epoch_end(self):
            self.log("val/loss", 3.0)

    assert quiet_trainer().validate(OwnValidation(TRUNK, TASKS), BATCHES, verbose=False) == [{"val/loss": 3.0}]


class Indirect(mw.MWGraDModule):
    def on_validation_epoch_end(self):
        self.finish()

    def on_test_epoch_end(self):
        self.finish()

    def finish(self):
        return super().on_test_epoch_end() if self.trainer.testing else super().on_validation_epoch_end()


def test_its_hooks_may_reach_their_base_through_another_method():
    model, trainer = Indirect(TRUNK, TASKS), quiet_trainer()
    for run, split in (trainer.validate, "val"), (trainer.test, "test"):
        run(model, BATCHES, verbose=False)
        assert (model.report["split"], model.report["examples"]) == (split, 32)


def test_an_argument_may_be_an_array_or_have_tuples_for_keys():
    sides = np.array([1.0, 3.0])
    assert_close(Counting.load_from_checkpoint(fitted(Counting(1, sides, trunk=TRUNK, tasks=TASKS))).sides, sides)
    path = fitted(Counting(1, sides := {(1, 2): 3}, trunk=TRUNK, tasks=TASKS))
    assert Counting.load_from_checkpoint(path).sides == sides


class Sized(mw.MWGraDModule):
    def __init__(self, members: int):
        super().__init__(TRUNK, TASKS, priorities=[{"a": 1 + place} for place in range(members)])


def test_one_of_its_particles_is_stored_and_loaded():
    alone, (inputs, _) = Sized(3).particle(2).particle(0), tiny_data()
    (trainer := quiet_trainer()).test(alone, BATCHES, verbose=False)
    loaded = Sized.load_from_checkpoint(saved(trainer))
    assert_close(loaded(inputs), alone(inputs))
    assert loaded.spec["priorities"] == {"a": 3}


def test_the_optimiser_gets_its_own_trainable_parameters_and_not_the_critics():
    model = OnlyHooks(TRUNK, TASKS, estimator=mw.Critic())
    model.extra, model.frozen = torch.nn.Linear(1, 1, bias=False), torch.nn.Linear(1, 1).requires_grad_(False)
    names = torch.load(fitted(model), weights_only=True)["optimized"]
    assert [name for name in names if not name.startswith("ensemble.")] == ["extra.weight"]


def test_a_load_that_is_not_strict_keeps_its_buffers_that_fit():
    path = fitted(Counting(7, trunk=TRUNK, tasks=TASKS))
    assert Counting.load_from_checkpoint(path, strict=False, tasks={"c": mw.Regression()}).count == 28
    stored = torch.load(path, weights_only=True)
    stored["state_dict"]["count"] = torch.ones(2)
    torch.save(stored, path)
    assert Counting.load_from_checkpoint(path, strict=False).count == 0
