"""A real posterior, sampled by `sample` and by Pyro's NUTS. Needs the `benchmarks` extra.

The model is a Bayesian logistic regression of a penguin's sex on its four measurements and its species, from the
Palmer penguins (Gorman, Horst and Hill; CC0). The truth comes from importance sampling, which shares nothing with
either sampler.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyro
import torch
from timing import machine
from torch import Tensor
from torch.distributions import MultivariateNormal
from torch.nn import functional as F

import mtl_mwgrad as mw

MEASUREMENTS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
DIM = len(MEASUREMENTS) + 3  # and an intercept for each species
PRIOR_DEVIATION = 5
DRAWS = 1000

EnergyFunction = Callable[[Tensor], Tensor]


def posterior_energy(path: Path) -> EnergyFunction:
    """The negative log posterior, from coefficients (..., 7) to (...)."""
    table = pd.read_csv(path).dropna(subset=[*MEASUREMENTS, "sex"])
    numbers = table[MEASUREMENTS]
    columns = pd.concat([(numbers - numbers.mean()) / numbers.std(), pd.get_dummies(table["species"])], axis=1)
    signs = torch.tensor((table["sex"].str.lower() == "male").to_numpy(float)) * 2 - 1
    signed_inputs = torch.tensor(columns.to_numpy(float)) * signs[:, None]
    return lambda x: F.softplus(-x @ signed_inputs.T).sum(-1) + (x / PRIOR_DEVIATION).square().sum(-1) / 2


def true_moments(energy: EnergyFunction) -> tuple[Tensor, Tensor]:
    """The mean (d,) and covariance (d, d), by importance sampling from a widened Laplace approximation."""
    mode = torch.zeros(DIM)
    for _ in range(20):  # Newton's method
        hessian = torch.autograd.functional.hessian(energy, mode)
        mode = mode - torch.linalg.solve(hessian, torch.autograd.functional.jacobian(energy, mode))
    proposal = MultivariateNormal(mode, precision_matrix=hessian / 2)
    draws = proposal.sample((400_000,))
    weights = (-torch.cat([energy(part) for part in draws.split(2000)]) - proposal.log_prob(draws)).softmax(0)
    covariance = draws.T.cov(aweights=weights)
    variances = torch.linalg.eigvalsh(covariance)
    print(f"The truth rests on {1 / weights.square().sum():,.0f} effective draws.", end=" ")
    print(f"Its widest axis is {(variances[-1] / variances[0]).sqrt():.0f} times its narrowest.")
    return weights @ draws, covariance


def ours(estimator: mw.Estimator, particles: int, energy: EnergyFunction, seed: int, **options: Any) -> Tensor:
    start = torch.randn(particles, DIM)
    return mw.sample([mw.Energy(energy)], start, estimator, seed=seed, progress=False, **options).particles


def nuts(energy: EnergyFunction, seed: int) -> Tensor:
    kernel = pyro.infer.NUTS(potential_fn=lambda values: energy(values["x"]), full_mass=True)
    chain = pyro.infer.MCMC(kernel, DRAWS, 300, initial_params={"x": torch.randn(DIM)}, disable_progbar=True)
    chain.run()
    return chain.get_samples()["x"]


def errors(draws: Tensor, mean: Tensor, covariance: Tensor) -> tuple[float, float]:
    """The largest errors of a mean and of a deviation along the true principal axes, in true deviations."""
    variances, axes = torch.linalg.eigh(covariance)
    whitened = (draws - mean) @ axes / variances.sqrt()
    return whitened.mean(0).abs().max().item(), (whitened.std(0) - 1).abs().max().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="penguins.csv")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The particles' spread")  # the table says by how much
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    print(machine())
    energy = posterior_energy(options.table)
    truth = true_moments(energy)
    adam = partial(torch.optim.Adam, lr=0.05)  # the default step, made for a scale of 1, is unstable here
    samplers = {
        "Langevin, 1,000 particles, 200 steps": partial(ours, mw.Langevin(), DRAWS, steps=200),
        "SVGD, 100 particles, 1,000 Adam steps": partial(ours, mw.SVGD(), 100, optimizer=adam),
        "NUTS, 300 warm-up steps, 1,000 draws": nuts,
        "1,000 exact draws of a like Gaussian": lambda *_: MultivariateNormal(*truth).sample((DRAWS,)),
    }
    print(f"{'mean over the seeds':37}  error of mean  error of deviation  CPU seconds")
    for name, sampler in samplers.items():
        runs = []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            started = time.process_time()
            draws = sampler(energy, seed)
            runs.append((*errors(draws, *truth), time.process_time() - started))
        of_mean, of_deviation, seconds = map(statistics.mean, zip(*runs, strict=True))
        print(f"{name:37}  {of_mean:13.3f}  {of_deviation:18.3f}  {seconds:11.1f}", flush=True)


if __name__ == "__main__":
    main()
