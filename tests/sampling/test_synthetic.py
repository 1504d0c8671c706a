from pathlib import Path

import numpy as np
import pytest

from mtl_mwgrad.sampling.synthetic import METHODS, draw_problem, share_near_origin, solve, steps_to_settle
from tests.helpers import mwgrad


@pytest.mark.parametrize(
    ("method", "least", "most"),
    [("mwgrad_svgd", 0.8, 1), ("mwgrad_blob", 0.8, 1), ("kl", 0.8, 1), ("mwgrad_nn", 0.7, 1), ("moo_svgd", 0, 0.65)],
)
def test_from_a_wide_start_mwgrad_finds_the_shared_mode(method, least, most):
    problem = draw_problem("wide")
    assert share_near_origin(problem.start) < 0.3
    steps = {"kl": 200, "mwgrad_nn": 400}.get(method, 600)
    assert least <= share_near_origin(solve(problem, METHODS[method], steps, progress=False).particles) <= most


def test_acceleration_takes_svgd_a_third_of_the_steps():
    problem, method = draw_problem("wide"), METHODS["mwgrad_svgd"]
    plain, fast = (solve(problem, method, 100, progress=False, accelerate=flag) for flag in (False, True))
    assert 3 * steps_to_settle(fast) <= steps_to_settle(plain)
    assert share_near_origin(fast.particles) > 0.9


def test_the_command_compares_accelerated_runs_with_plain_ones(capsys):
    mwgrad("sample", "--accelerate", "--steps", 1, "--methods", "mwgrad_blob", "--output", "out")
    assert Path("out/wide_accelerated_stationarity.png").read_bytes()[1:4] == b"PNG"
    assert "\n  accelerated " in capsys.readouterr().out


def test_the_command_saves_particles_and_both_pictures(capsys):
    mwgrad("sample", "--steps", 5, "--start", "paper", "--literal", "--methods", "mwgrad_svgd", "js", "--output", "out")
    with np.load("out/paper_literal_particles.npz") as saved:
        assert 0 < np.abs(saved["mwgrad_svgd"] - saved["start"]).max() < 0.1
    assert [path.read_bytes()[1:4] for path in Path("out").glob("*.png")] == [b"PNG"] * 2
    assert "MWGraD-SVGD" in capsys.readouterr().out
