"""One cloud of particles for three targets, each given in another way: `python examples/sampling.py`."""

import torch
from torch.distributions import Normal

from mtl_mwgrad import Energy, Samples, sample

if __name__ == "__main__":
    torch.manual_seed(0)
    objectives = [
        Energy(lambda x: (x - torch.tensor([2.0, 0.0])).square().sum(1) / 2),
        Energy(Normal(torch.tensor([0.0, 2.0]), 1.0)),
        Samples(torch.randn(200, 2) + 2),
    ]
    result = sample(objectives, torch.randn(100, 2) - 4, steps=250)
    print("mean:", *(f"{value:.2f}" for value in result.particles.mean(0)))
    print("weights:", *(f"{value:.2f}" for value in result.weights))
    print(f"stationarity: {result.stationarity[0]:.1f} at first, {result.stationarity[-1]:.4f} at last")
