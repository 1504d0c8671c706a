"""A mapping of priorities for each particle."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.scoring.figures import dominated
from tests.helpers import (
    PLANTS,
    loader,
    mwgrad,
    newest_run,
    quiet_trainer,
    saved,
    scored,
    tiny_backbone,
    tiny_data,
    tiny_model,
)

X, TARGETS = tiny_data()
PRIORITIES = [{"a": 9}, {}, {"a": 0}]


@pytest.mark.parametrize("gram_space", ["parameters", "features"])
@pytest.mark.parametrize("method", ["ensemble", "mgda"])
def test_each_particle_ends_as_a_run_with_its_priorities_would(method, gram_space):
    priorities = [{"a": 9}, {}, {"b": 3}]
    front = tiny_model(method, priorities=priorities, gram_space=gram_space)
    alone = [front.particle(index) for index in range(3)]
    for model in (front, *alone):
        quiet_trainer().fit(model, loader(X, TARGETS))
    assert [model.spec["priorities"] for model in alone] == priorities
    assert_close(front.ensemble.outputs(X)["a"], torch.cat([model.ensemble.outputs(X)["a"] for model in alone]))


def test_the_report_has_each_particles_own_figures(caplog):
    model, trainer, rows = tiny_model(priorities=PRIORITIES, num_particles=5), quiet_trainer(), loader(X, TARGETS)
    trainer.fit(model, rows, rows)
    assert "disagreement is no uncertainty" in caplog.text
    assert (type(model.head_estimator), model.weights.shape, model.weights[2, 0]) == (mw.Independent, (3, 2), 0)
    nll = [[own["tasks"][name]["nll"] for name in "ab"] for own in model.report["particles"]]
    expected = [[scored(model.particle(i), X, TARGETS)[name]["nll"] for name in "ab"] for i in range(3)]
    assert_close(nll, expected, rtol=1e-5, atol=0)
    judged = (0.9 * nll[0][0] + 0.1 * nll[0][1] + sum(nll[1]) / 2 + nll[2][1]) / 3
    assert trainer.callback_metrics["val/score"] == pytest.approx(judged)
    assert_close(mw.load(saved(trainer), trust=True).weights, model.weights)


def test_dominated_respects_each_figures_direction():
    points = [(0.9, 2.0), (0.8, 1.0), (0.8, 2.0), (0.9, 2.0)]
    particles = [{"tasks": {"a": {"accuracy": a}, "b": {"rmse": b, "r2": 0}, "c": {"labels": 0}}} for a, b in points]
    assert dominated(particles) == [False, False, True, False]


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ({"estimator": mw.SVGD()}, "Set estimator to Blob"),
        ({"head_estimator": mw.SVGD()}, "Set head_estimator to Blob"),
        ({"backbone": tiny_backbone}, "Freeze the backbone"),
        ({"trunk": partial(mw.SharedMLP, 3, 4)}, "take MLP"),
        ({"num_particles": 4}, "3 mappings for 4 particles"),
        ({"priorities": [{"a": 0, "b": 0}] * 3}, "Raise one"),
    ],
)
def test_what_cannot_make_a_front_is_refused_with_the_cure(arguments, cure):
    with pytest.raises(ValueError, match=cure):
        tiny_model(**{"priorities": PRIORITIES} | arguments)


@pytest.mark.parametrize("holder", ["backbone", "task"])
def test_a_shared_parameter_that_trains_after_all_is_refused(holder):
    model = tiny_model(priorities=PRIORITIES, backbone=tiny_backbone, freeze_backbone=True)
    (model.backbone if holder == "backbone" else model.tasks["a"]).scale = torch.nn.Parameter(torch.ones(1))
    with pytest.raises(ValueError, match="Keep the backbone and the tasks' own parameters frozen"):
        quiet_trainer().fit(model, loader(X, TARGETS))


def test_the_shipped_config_prints_and_draws_its_front(capsys):
    sizes = ["--data.train_size", 64, "--data.val_size", 32, "--data.test_size", 32, "--trainer.max_epochs", 1]
    mwgrad("train", "--config", "quickstart.yaml", "--config", "front.yaml", *sizes)
    rows = capsys.readouterr().out.partition("\nparticle ")[2].splitlines()[1:6]
    particles = json.loads((newest_run() / "metrics.json").read_text())["particles"]
    assert [row.endswith("dominated") for row in rows] == [particle["dominated"] for particle in particles]
    mwgrad("train", "--ckpt_path", "last")
    mwgrad("evaluate", "--ckpt_path", newest_run() / "checkpoints" / "best.ckpt", "--plots", "plots")
    assert Path("plots/front.png").exists()


def test_a_table_needs_no_other_setting():
    flags = [
        "--data",
        "TableDataModule",
        "--data.path",
        PLANTS,
        "--data.targets",
        "{height: regression, flowers: binary}",
    ]
    mwgrad("train", *flags, "--recipe", "plain", "--model.priorities", "[{height: 9}, {}]", "--trainer.max_steps", 2)
    assert len(json.loads((newest_run() / "metrics.json").read_text())["particles"]) == 2
