import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.reports.agreement_plot import gradient_cosines
from mtl_mwgrad.step.ensemble.bare import BareStep
from mtl_mwgrad.step.position import Position
from tests.helpers import flat, loader, quiet_trainer, tiny_data, tiny_model, whole_batches

RULES = {
    "projected gradient": {},
    "normalised": {"normalize_gradients": True, "gram_space": "features"},
    "minimum norm": {"weighting": mw.MinNorm()},
    "per particle": {"weighting": mw.PerParticleMinNorm()},
    "uniform": {"weighting": mw.Uniform()},
    "UPGrad": {"weighting": mw.TorchJD("UPGrad")},
    "UW": {"weighting": mw.TorchJD("UW")},
}


def on_one_feature(tasks, **arguments):
    """Regressions whose heads all predict the trunk's single feature, so that they must compete for it."""
    tasks = {name: mw.Regression(head=nn.Identity) for name in tasks}
    return tiny_model(trunk=partial(nn.Linear, 3, 1), feature_dim=1, tasks=tasks, temperature=0, **arguments)


@pytest.mark.parametrize("rule", RULES)
def test_raising_a_priority_improves_that_task_at_the_others_cost(rule):
    x, _ = tiny_data()
    losses = []
    for priorities in ({"b": 4}, None, {"a": 4}):
        model = on_one_feature("ab", priorities=priorities, num_particles=1, **RULES[rule])
        step = BareStep(model.ensemble, model.flow, model.head_estimator, "outputs", model.gram_space, 2)
        for index in range(25):
            outcome = step((x, {"a": x[:, 0], "b": x[:, 1]}), Position(index))
            for parameter, direction in outcome.directions:
                parameter.data -= 0.2 * direction
        losses.append(outcome.losses.values)
    of_a, of_b = torch.stack(losses).T
    assert (of_a[1:] < 0.8 * of_a[:-1]).all()
    assert (of_b[:-1] < 0.8 * of_b[1:]).all()


def test_priorities_weigh_the_reported_weights_and_the_validation_score():
    model, trainer = tiny_model("ensemble", priorities={"a": 3}), quiet_trainer()
    (logged,) = trainer.validate(model, loader(*tiny_data()), verbose=False)
    expected = 0.75 * logged["val/a/nll"] + 0.25 * logged["val/b/nll"]
    assert (logged["val/score"], logged["val/loss"]) == pytest.approx((expected, expected))
    assert model.report["weights"] == model.weights.tolist() == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("rule", ["projected gradient", "minimum norm", "uniform"])
def test_a_task_of_priority_zero_leaves_the_trunks_as_if_it_were_not_there(rule):
    x, y = tiny_data()
    both = tiny_model(priorities={"b": 0}, **RULES[rule])
    alone = tiny_model(tasks={"a": mw.Classification(3)}, **RULES[rule])
    alone.ensemble.heads[0].load_state_dict(both.ensemble.heads[0].state_dict())
    alone.ensemble.trunks.load_state_dict(both.ensemble.trunks.state_dict())
    quiet_trainer().fit(both, loader(x, y))
    quiet_trainer().fit(alone, loader(x, {"a": y["a"]}))
    assert_close(flat(both.ensemble.trunks), flat(alone.ensemble.trunks))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priorities": {"aa": 2}}, "'aa', which is not a task. Did you mean a"),
        ({"priorities": {"a": -1}}, "priority of 'a' must be"),
        ({"priorities": {"a": math.nan}}, "priority of 'a' must be"),
        ({"priorities": [1, 2]}, "must map task names"),
        ({"priorities": {"a": 0, "b": 0}}, "none would be learnt"),
        ({"priorities": {"a": 0}, "weighting": mw.Fixed([1, 0])}, "none would be learnt"),
    ],
)
def test_bad_priorities_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tiny_model(**arguments)


def test_the_gradients_cosines_are_those_of_the_residuals_over_all_batches():
    x, _ = tiny_data()
    model, y = on_one_feature("abc", num_particles=1), {"a": 5 * x[:, 0], "b": 5 * x[:, 0] + x[:, 1], "c": -5 * x[:, 0]}
    batches = [(x[rows], {name: y[name][rows] for name in y}) for rows in torch.arange(32).split(30)]
    residuals = nn.functional.normalize(model.predict(x)["a"].mean - torch.stack(list(y.values())))
    cosines = gradient_cosines(model, whole_batches(*batches))
    assert_close(cosines.float(), (residuals @ residuals.T).float())
    assert cosines[0, 2] < -0.9 < 0.9 < cosines[0, 1]
