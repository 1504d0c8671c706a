"""Calls of `sample` whose particles must never change. `fixtures/released_particles.json` holds those of 0.1.0."""

from functools import partial

import torch

import mtl_mwgrad as mw

START = torch.tensor([[-2.0, 1], [0.5, 3], [1, -1], [4, 0.25]], dtype=torch.float64)
ENERGIES = [mw.Energy(lambda x: (x - 1).square().sum(1) / 2), mw.Energy(lambda x: (1 + x.square()).sqrt().sum(1))]
CALLS = {
    "default": {"estimator": mw.SVGD()},
    "blob": {"estimator": mw.Blob(), "temperature": 0.5},
    "fixed kernel and step": {"estimator": mw.SVGD(0.3), "step_size": 0.1},
    "critic": {"estimator": mw.Critic(), "seed": 3},
    "mt_sgd": {"estimator": mw.SVGD(), "weighting": mw.MinNorm()},
    "moo_svgd": {"weighting": mw.PerParticleMinNorm()},
    "adam": {"optimizer": partial(torch.optim.Adam, lr=0.1)},
    "samples": {"objectives": [ENERGIES[0], mw.Samples(START.flip(1), "js")]},
}


def particles(name):
    return mw.sample(**{"objectives": ENERGIES, "x0": START, "steps": 5, "progress": False} | CALLS[name]).particles
