"""Run the paper's synthetic experiments: four Gaussian mixtures, as energies and as 30 samples each."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mtl_mwgrad.checks import require_count, require_extra
from mtl_mwgrad.cli.settings.flags import Parser
from mtl_mwgrad.files import replacing, require_writable
from mtl_mwgrad.reports.metrics_table import aligned
from mtl_mwgrad.sampling import synthetic
from mtl_mwgrad.sampling.sampler import SampleResult
from mtl_mwgrad.sampling.synthetic import METHODS, RADIUS, STARTS


def run(arguments: list[str]) -> None:
    parser = Parser("sample", __doc__)
    parser.add_argument("--start", choices=list(STARTS), default="wide", help="N(0, I), or uniform(-6, 6)² (default)")
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS), help="default: all")
    parser.add_argument("--literal", action="store_true", help="take the paper's step sizes, kernel and critic")
    parser.add_argument("--steps", type=int, help="default: 1000, or 2000 with --literal")
    parser.add_argument("--particles", type=int, default=50, help="default: 50")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("runs/sample"), metavar="DIR", help="default: runs/sample")
    options = parser.parse_args(arguments)
    require_count(steps=options.steps, particles=options.particles)
    require_count(0, seed=options.seed)
    require_extra("plots", "matplotlib")
    from mtl_mwgrad.reports.sampling_plots import draw_runs

    name = options.start + ("_literal" if options.literal else "")
    particles_file = options.output / f"{name}_particles.npz"
    require_writable(particles_file)
    steps = options.steps or (2000 if options.literal else 1000)
    shown = sorted({0, steps // 20, steps // 5, steps})
    problem = synthetic.draw_problem(options.start, options.particles, options.seed)
    results = {
        key: synthetic.solve(problem, METHODS[key], steps, options.literal, snapshot_every=math.gcd(*shown))
        for key in options.methods
    }

    print(_summary(results, problem), end="\n\n")
    final: dict[str, Any] = {key: result.particles.numpy() for key, result in results.items()}
    with replacing(particles_file) as partial:
        np.savez(partial, start=problem.start.numpy(), **final)
    print(f"Wrote {particles_file}")
    for experiment, samples in (("energies", None), ("samples", problem.samples)):
        keys = [key for key in results if (METHODS[key].divergence is None) == (samples is None)]
        if keys:
            rows = {METHODS[key].title: results[key] for key in keys}
            print(f"Wrote {draw_runs(rows, shown, samples, options.output / f'{name}_{experiment}.png')}")


def _summary(results: dict[str, SampleResult], problem: synthetic.Problem) -> str:
    rows = [["method", f"within radius {RADIUS}", "mean distance moved", "first stationarity", "last"]]
    for key, result in results.items():
        inside = synthetic.share_near_origin(result.particles)
        moved = (result.particles - problem.start).norm(dim=1).mean()
        first, last = result.stationarity[[0, -1]]
        rows.append([METHODS[key].title, f"{inside:.0%}", f"{moved:.2f}", f"{first:.1e}", f"{last:.1e}"])
    return aligned(rows)
