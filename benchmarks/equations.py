"""Solves three differential equations with `ParticleModule`'s defaults and with four rivals.

Each finished run goes into results/equations/runs.json, so the same command resumes. Delete that file to start anew.
All methods have the same networks, points, optimiser, schedule and steps.
"""

import argparse
import json
import statistics
import time
from itertools import product
from pathlib import Path
from typing import Any

import torch
from equation_problems import EQUATIONS, make_network
from lightning.pytorch import Trainer
from timing import quiet
from torch import Tensor

import mtl_mwgrad as mw

FOLDER = Path(__file__).parent.parent / "results" / "equations"
STEPS = 8000
PARTICLES = 4
SEEDS = (0, 1, 2)
METHODS = ("defaults", "plain ensemble", "tuned weights", "no repulsion", "ConFIG")
#: The tuned sum takes the best of these for all losses but the equation's, by one network's error on another seed.
BOUNDARY_WEIGHTS = (10, 100, 1000)
TUNING_SEED = 10
Run = dict[str, Any]


class ConFIG(mw.PerParticleMinNorm):
    """Liu, Chu and Thuerey (2025): the direction at equal angles to all gradients, as long as their projections."""

    def forward(self, gram: Tensor, weights: Tensor) -> Tensor:
        gram = gram.double()
        norms = gram.diagonal(dim1=1, dim2=2).sqrt()
        cosines = gram / norms[:, :, None] / norms[:, None, :]
        direction = torch.linalg.pinv(cosines).sum(2) / norms
        projections = (gram @ direction[:, :, None])[:, :, 0]
        return direction * projections.sum(1, keepdim=True) / (direction * projections).sum(1, keepdim=True)


def arguments_of(method: str, equation: str, boundary_weight: int) -> dict[str, Any]:
    if method == "defaults":
        return {}
    rules: dict[str, dict[str, Any]] = {
        "no repulsion": {},
        "plain ensemble": {"weighting": mw.Uniform()},
        "tuned weights": {"weighting": mw.Fixed([1] + [boundary_weight] * (1 if equation == "helmholtz" else 2))},
        "ConFIG": {"weighting": ConFIG(), "normalize_gradients": False, "update_weights_every": 1},
    }
    return {"estimator": mw.Independent()} | rules[method]


def trained(equation: str, method: str, seed: int, particles: int, boundary_weight: int = 1) -> mw.ParticleModule:
    torch.manual_seed(seed)
    problem = EQUATIONS[equation]
    model = mw.ParticleModule(
        make_network, problem.losses, particles, **arguments_of(method, equation, boundary_weight)
    )
    Trainer(accelerator="cpu", max_steps=STEPS, barebones=True).fit(model, iter(problem))
    return model


@torch.no_grad()
def figures(model: mw.ParticleModule, equation: str) -> dict[str, float]:
    """On a grid of 101 × 101 points. The error is that of the particles' mean, and the spread their deviation."""
    grid = EQUATIONS[equation].grid()
    solution = EQUATIONS[equation].solution(grid)
    outputs = model(grid)
    errors = (outputs.mean(0) - solution).abs()
    found = {"error": float(errors.norm() / solution.norm())}
    if len(outputs) > 1:
        spread = outputs.std(0)
        ranks = torch.stack([errors, spread]).argsort().argsort().double()
        found |= {"spread": float(spread.norm() / errors.norm()), "correlation": float(ranks.corrcoef()[0, 1])}
    return found


def result(runs: list[Run], **settings: Any) -> Run:
    """The stored run with these settings, or else a new one."""
    for run in runs:
        if settings.items() <= run.items():
            return run
    started = time.process_time()
    model = trained(**settings)
    runs.append(settings | {"cpu_seconds": time.process_time() - started} | figures(model, settings["equation"]))
    print(runs[-1], flush=True)
    (FOLDER / "runs.json").write_text("[\n" + ",\n".join(map(json.dumps, runs)) + "\n]\n")
    return runs[-1]


def best_weight(runs: list[Run], equation: str) -> int:
    settings = {"equation": equation, "method": "tuned weights", "seed": TUNING_SEED, "particles": 1}
    return min(BOUNDARY_WEIGHTS, key=lambda weight: result(runs, **settings, boundary_weight=weight)["error"])


def table(runs: list[Run]) -> str:
    lines = [
        "| equation | method | median error | each seed | spread over error | rank correlation | CPU seconds |",
        "|---|---|---|---|---|---|---|",
    ]
    for equation, method in product(EQUATIONS, METHODS):
        own = [
            run for run in runs if (run["equation"], run["method"], run["particles"]) == (equation, method, PARTICLES)
        ]
        if not own:
            continue
        median = {key: statistics.median(run[key] for run in own) for key in ("error", "spread", "correlation")}
        cells = [
            equation,
            f"{method} ({own[0]['boundary_weight']})" if method == "tuned weights" else method,
            f"{median['error']:.2g}",
            ", ".join(f"{run['error']:.2g}" for run in own),
            f"{median['spread']:.1f}",
            f"{median['correlation']:.2f}",
            f"{max(run['cpu_seconds'] for run in own):.0f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    options = parser.parse_args()
    quiet()
    torch.set_num_threads(1)
    FOLDER.mkdir(exist_ok=True)
    runs = json.loads((FOLDER / "runs.json").read_text()) if (FOLDER / "runs.json").exists() else []
    for method, seed, equation in product(options.methods, options.seeds, EQUATIONS):
        weight = best_weight(runs, equation) if method == "tuned weights" else 1
        result(runs, equation=equation, method=method, seed=seed, particles=PARTICLES, boundary_weight=weight)
        (FOLDER / "table.md").write_text(table(runs))
    print(table(runs))


if __name__ == "__main__":
    main()
