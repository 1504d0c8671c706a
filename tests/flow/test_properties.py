import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from torch.testing import assert_close

import mtl_mwgrad as mw
from mtl_mwgrad.flow.balance import SMALLEST_COMMON_NORM
from mtl_mwgrad.flow.flow import Flow
from mtl_mwgrad.flow.simplex import min_norm_weights, project_to_simplex
from mtl_mwgrad.step.method import Method
from mtl_mwgrad.step.position import Position
from mtl_mwgrad.step.step import State
from mtl_mwgrad.step.step import step as training_step
from tests.flow.points import Points, one_step, with_gradients
from tests.helpers import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
symmetric_methods = pytest.mark.parametrize("method", [name for name in METHODS if name != "mwgrad_nn"])


@st.composite
def problems(draw):
    """Particles (m, d) and gradients (K, m, d). K often exceeds d, which makes the Grams singular."""
    tasks, particles, dim = draw(st.integers(1, 6)), draw(st.integers(1, 6)), draw(st.integers(1, 5))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    gradients = torch.randn(tasks, particles, dim, dtype=torch.float64, generator=generator)
    return torch.randn(particles, dim, dtype=torch.float64, generator=generator), gradients * 10 ** draw(
        st.integers(-3, 3)
    )


def step(method, x, gradients, **options):
    estimator, weighting = METHODS[method]
    direction, weights, _ = one_step(estimator(), weighting(), x, with_gradients(gradients), **options)
    return direction, weights


@symmetric_methods
@given(problems())
def test_the_step_leaves_the_state_that_it_was_given_as_it_is(method, problem):
    x, gradients = problem
    estimator, weighting = METHODS[method]
    flow = Flow(estimator(), weighting(), gradients.shape, normalize=True).to(x)
    arguments = (Points(x), with_gradients(gradients), State(flow.balance), Method(flow), Position())
    before = [values.clone() for values in flow.balance]
    first, first_state = training_step(*arguments)
    second, second_state = training_step(*arguments)
    assert_close(list(flow.balance), before, rtol=0, atol=0)
    assert first_state.balance.squared_norms.all()
    assert_close(second_state.balance, first_state.balance, rtol=0, atol=0)
    assert_close(second.directions, first.directions, rtol=0, atol=0)


@every_method
@given(problems(), st.booleans())
def test_weights_stay_on_the_simplex(method, problem, normalize):
    _, weights = step(method, *problem, normalize=normalize)
    assert (weights >= 0).all()
    assert_close(weights.sum(-1), torch.ones_like(weights.sum(-1)))


@symmetric_methods
@given(problems())
def test_permuting_the_particles_permutes_the_direction(method, problem):
    x, gradients = problem
    order = torch.arange(len(x)).roll(1)
    assert_close(
        step(method, x[order], gradients[:, order])[0], step(method, x, gradients)[0][order], rtol=1e-6, atol=1e-6
    )


@every_method
@given(problems())
def test_permuting_the_tasks_permutes_the_weights(method, problem):
    x, gradients = problem
    order = torch.arange(len(gradients)).roll(1)
    (direction, weights), (permuted_direction, permuted_weights) = (
        step(method, x, gradients),
        step(method, x, gradients[order]),
    )
    assert_close(permuted_direction, direction, rtol=1e-6, atol=1e-6)
    if len(gradients) <= x.shape[1] or METHODS[method][1].incremental:  # otherwise many weights give that direction
        assert_close(permuted_weights, weights[..., order], rtol=1e-6, atol=1e-6)


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", ["one particle", "identical", "mostly identical", "zero gradients"])
def test_degenerate_input_gives_finite_values(method, dtype, case):
    x = torch.randn(1 if case == "one particle" else 6, 3, dtype=dtype)
    if "identical" in case:
        x[1 if "mostly" in case else 0 :] = 0.1
    gradients = torch.randn(2, *x.shape, dtype=dtype) * (case != "zero gradients")
    for result in step(method, x, gradients, normalize=True):
        assert result.abs().max() < 1e3


@given(problems(), st.booleans())
def test_the_minimum_norm_direction_conflicts_with_no_task(problem, repeat_a_task):
    vectors = problem[1].flatten(1)
    vectors = torch.cat([vectors, vectors[:1]]) if repeat_a_task else vectors
    gram = vectors @ vectors.T
    direction = min_norm_weights(gram) @ vectors
    # This inequality also proves that the weights are optimal.
    assert (vectors @ direction >= direction @ direction - 1e-10 * gram.max()).all()


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=8))
def test_the_projection_is_the_nearest_point_of_the_simplex(values):
    point = torch.tensor(values, dtype=torch.float64)
    nearest = project_to_simplex(point)
    assert (nearest >= 0).all()
    assert nearest.sum() == pytest.approx(1)
    assert ((torch.eye(len(point)) - nearest) @ (point - nearest) <= 1e-6).all()


@given(problems())
def test_normalizing_removes_the_tasks_relative_scale(problem):
    x, gradients = problem
    gradients = torch.cat([gradients, gradients[:1] + 1])
    norms = gradients.square().sum(2).mean(1).sqrt()
    assume(norms.log().mean().exp() > SMALLEST_COMMON_NORM)  # below it, the largest norm has a say
    factors = torch.ones(len(gradients), 1, 1, dtype=torch.float64)
    factors[0], factors[-1] = 100, 0.01
    assert_close(
        step("mwgrad_blob", x, gradients * factors, normalize=True), step("mwgrad_blob", x, gradients, normalize=True)
    )


def test_the_critic_learns_what_a_gaussian_would_miss():
    """Between two modes the true score points outward; that of the Gaussian fitted to them points inward."""
    x = torch.randn(400, 1) * 0.5 + torch.tensor([-2.0, 2.0]).repeat(200)[:, None]
    critic = mw.Critic()
    critic.setup(1, seed=0)
    for _ in range(60):
        score = critic(x).entropy
    inner = x.abs() < 1.6
    assert (score * x.sign())[inner].mean() > 0.5


def test_the_projected_critic_pushes_large_particles_apart():
    x = torch.randn(5, 3000)
    critic = mw.Critic()
    critic.setup(3000, seed=0)
    moved = x - critic(x).entropy
    assert critic.network.shapes[0][0] == 33
    assert moved.var(0).sum() > x.var(0).sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_grams_that_rounding_made_indefinite_are_solved(dtype):
    vectors = torch.randn(3000, 6, 1, dtype=dtype) * torch.randn(3000, 1, 2, dtype=dtype)
    vectors += torch.randn(3000, 1, 2, dtype=dtype) + 1e-4 * torch.randn_like(vectors)  # nearly on one line
    grams = vectors @ vectors.mT
    weights = min_norm_weights(grams)
    slopes = (grams @ weights[..., None]).squeeze(2)
    gaps = (weights * slopes).sum(1) - slopes.amin(1)
    assert (gaps / grams.amax((1, 2))).max() < 100 * torch.finfo(dtype).eps
