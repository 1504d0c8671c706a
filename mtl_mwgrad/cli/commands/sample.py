"""Run the paper's synthetic experiments: four Gaussian mixtures, as energies and as 30 samples each."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mtl_mwgrad.checks import require_count, require_extra
from mtl_mwgrad.cli.settings.flags import Parser
from mtl_mwgrad.files import replacing, require_writable
from mtl_mwgrad.flow.estimators import KernelEstimator
from mtl_mwgrad.reports.metrics_table import aligned
from mtl_mwgrad.sampling import synthetic
from mtl_mwgrad.sampling.sampler import SampleResult
from mtl_mwgrad.sampling.synthetic import METHODS, PAPER_METHODS, RADIUS, SETTLED, STARTS

#: The methods without noise, which momentum can speed up.
KERNEL_METHODS = [key for key, method in METHODS.items() if issubclass(method.estimator, KernelEstimator)]


def _parser() -> Parser:
    parser = Parser("sample", __doc__)
    parser.add_argument("--start", choices=list(STARTS), default="wide", help="N(0, I), or uniform(-6, 6)² (default)")
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), help="default: the paper's, so all but langevin")
    parser.add_argument("--accelerate", action="store_true", help="run the kernel methods with momentum and without")
    parser.add_argument("--literal", action="store_true", help="take the paper's step sizes, kernel and critic")
    parser.add_argument("--steps", type=int, help="default: 1000, or 2000 with --literal")
    parser.add_argument("--particles", type=int, default=50, help="default: 50")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("runs/sample"), metavar="DIR", help="default: runs/sample")
    return parser


def run(arguments: list[str]) -> None:
    options = _parser().parse_args(arguments)
    require_count(steps=options.steps, particles=options.particles)
    require_count(0, seed=options.seed)
    methods = options.methods or (KERNEL_METHODS if options.accelerate else list(PAPER_METHODS))
    noisy = [key for key in methods if key not in KERNEL_METHODS]
    if options.accelerate and noisy:
        raise ValueError(
            f"--accelerate would add up the noise of {', '.join(noisy)}. "
            f"Choose --methods among {', '.join(KERNEL_METHODS)}."
        )
    require_extra("plots", "matplotlib")
    from mtl_mwgrad.reports.sampling_plots import draw_acceleration, draw_runs  # They need that extra.

    name = options.start
    if options.literal:
        name += "_literal"
    if options.accelerate:
        name += "_accelerated"
    particles_file = options.output / f"{name}_particles.npz"
    require_writable(particles_file)
    steps = options.steps or (2000 if options.literal else 1000)
    shown = sorted({0, steps // 20, steps // 5, steps})
    problem = synthetic.draw_problem(options.start, options.particles, options.seed)
    solve = partial(synthetic.solve, problem, steps=steps, literal=options.literal, snapshot_every=math.gcd(*shown))
    plain = {key: solve(METHODS[key]) for key in methods}
    accelerated = {key: solve(METHODS[key], accelerate=True) for key in methods} if options.accelerate else {}
    results = accelerated or plain

    print(_summary(plain, accelerated, problem), end="\n\n")
    final: dict[str, Any] = {key: result.particles.numpy() for key, result in results.items()}
    with replacing(particles_file) as unfinished:
        np.savez(unfinished, start=problem.start.numpy(), **final)
    print(f"Wrote {particles_file}")
    on_energies = {METHODS[key].title: results[key] for key in results if METHODS[key].divergence is None}
    if on_energies:
        print(f"Wrote {draw_runs(on_energies, shown, None, options.output / f'{name}_energies.png')}")
    on_samples = {METHODS[key].title: results[key] for key in results if METHODS[key].divergence is not None}
    if on_samples:
        print(f"Wrote {draw_runs(on_samples, shown, problem.samples, options.output / f'{name}_samples.png')}")
    if accelerated:
        pairs = {METHODS[key].title: (plain[key], accelerated[key]) for key in methods}
        print(f"Wrote {draw_acceleration(pairs, options.output / f'{name}_stationarity.png')}")


def _summary(plain: dict[str, SampleResult], accelerated: dict[str, SampleResult], problem: synthetic.Problem) -> str:
    settling = f"steps to 1/{1 / SETTLED:.0f}"
    rows = [["method", f"within radius {RADIUS}", "mean distance moved", "first stationarity", "last", settling]]
    for key in plain:
        rows.append([METHODS[key].title, *_figures(plain[key], problem)])
        if key in accelerated:
            rows.append(["  accelerated", *_figures(accelerated[key], problem)])
    return aligned(rows)


def _figures(result: SampleResult, problem: synthetic.Problem) -> list[str]:
    inside = synthetic.share_near_origin(result.particles)
    moved = (result.particles - problem.start).norm(dim=1).mean()
    first, last = result.stationarity[[0, -1]]
    return [
        f"{inside:.0%}",
        f"{moved:.2f}",
        f"{first:.1e}",
        f"{last:.1e}",
        str(synthetic.steps_to_settle(result) or "-"),
    ]
