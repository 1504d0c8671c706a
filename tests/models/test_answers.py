"""A head that never learnt gives no answers."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import mtl_mwgrad as mw
from tests.helpers import loader, mwgrad, quiet_trainer, saved, tiny_data, tiny_model, tiny_trunk

pytestmark = pytest.mark.filterwarnings("ignore:The task 'b' saw no label")
REFUSAL = "The head of the task 'b' has never had a label"


def fitted_without_b(**arguments):
    x, targets = tiny_data()
    model, trainer = tiny_model(optimizer=torch.optim.AdamW, **arguments), quiet_trainer()
    trainer.fit(model, loader(x, {"a": targets["a"]}), loader(x, targets))
    return model, trainer


def test_it_is_left_out_and_refused_by_name_on_every_route():
    (fitted, trainer), x = fitted_without_b(), tiny_data()[0]
    loaded = mw.load(saved(trainer), trunk=tiny_trunk)
    for model in (fitted, loaded, pickle.loads(pickle.dumps(loaded))):
        for answers in (model.predict(x), model(x), model.intervals(x), model.particle(0).predict(x)):
            assert list(answers) == ["a"]
            with pytest.raises(ValueError, match=REFUSAL):
                answers["b"]
        with pytest.raises(ValueError, match=REFUSAL):
            model.intervals(x, tasks=["b"])
    assert list(quiet_trainer().predict(fitted, loader(*tiny_data()))[0]) == ["a"]


def test_it_answers_once_it_has_had_labels_and_ever_after():
    model, (x, targets) = fitted_without_b()[0], tiny_data()
    for names in ("b", "a"):
        with pytest.warns(UserWarning, match="saw no label"):
            quiet_trainer().fit(model, loader(x, {names: targets[names]}))
        assert list(model.predict(x)) == ["a", "b"]


def test_a_new_head_on_a_trained_model_is_refused_until_it_is_fitted():
    trainer = quiet_trainer()
    trainer.fit(tiny_model(), loader(*tiny_data()))
    tasks = {"a": mw.Classification(3), "b": mw.Classification(5)}
    model = mw.load(saved(trainer), trunk=tiny_trunk, tasks=tasks, strict=False)
    with pytest.raises(ValueError, match=REFUSAL):
        model.predict(tiny_data()[0])["b"]


def test_a_head_that_only_a_further_loss_reaches_answers():
    model = fitted_without_b(losses={"small": lambda outputs, _: outputs["b"].square().mean()})[0]
    assert list(model.predict(tiny_data()[0])) == ["a", "b"]


def test_a_pretrained_head_answers_without_labels():
    pretrained = nn.Linear(4, 2)
    tasks = {"a": mw.Classification(3), "b": mw.Classification(2, head=lambda _: copy.deepcopy(pretrained))}
    assert list(fitted_without_b(tasks=tasks)[0].predict(tiny_data()[0])) == ["a", "b"]


def test_the_commands_leave_it_out_too(capsys):
    path = saved(fitted_without_b()[1])
    np.save("rows.npy", tiny_data()[0].numpy())
    mwgrad("predict", "--ckpt_path", path, "--trust", "rows.npy", "--output", "answers.npz")
    assert not [name for name in np.load("answers.npz") if name.startswith("b")]
    mwgrad("export", "--ckpt_path", path, "--trust", "--input_shape", 3, "--output", "model.pt2")
    assert list(torch.export.load("model.pt2").module()(tiny_data()[0])) == ["a"]
    with pytest.raises(SystemExit):
        mwgrad("predict", "--ckpt_path", path, "--trust", "rows.npy", "--task", "b")
    assert REFUSAL in capsys.readouterr().err
