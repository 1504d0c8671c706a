"""The method on whole networks, in plain loops. It shares no code with the package."""

import torch

from tests.step.reference import flat, gradient, kernel, min_norm, on_segment, velocity


def reached(loss, parameters):
    found = torch.autograd.grad(loss, parameters, retain_graph=True, allow_unused=True)
    return flat([torch.full(p.shape, float(g is not None)) for p, g in zip(parameters, found, strict=True)]).bool()


def step(networks, losses, batch, weights, norms, *, estimator, rule, updates, normalize, tau, alpha, beta):
    """Move the networks, and return the next weights (a pair for each particle) and the decaying squared norms."""
    m, particles, both = len(networks), range(len(networks)), range(2)
    parameters = [list(network.parameters()) for network in networks]
    values = [list(losses(network, batch).values()) for network in networks]
    shared = reached(values[0][0], parameters[0]) & reached(values[0][1], parameters[0])
    raw = [[gradient(values[i][t], parameters[i]) for i in particles] for t in both]
    k = kernel([flat(own) for own in parameters])

    if updates and normalize:
        norms = [0.9 * norms[t] + sum(raw[t][i][shared].square().sum() for i in particles) / m for t in both]
    scales = [(norms[0] * norms[1]) ** 0.25 / norms[t] ** 0.5 if normalize else 1 for t in both]
    s = [[scales[t] * raw[t][i] * shared for i in particles] for t in both]
    v = [[own * shared for own in velocity(estimator, s[t], k, parameters, tau)] for t in both]
    g = [[sum(v[a][i] @ v[c][i] for i in particles) / m for c in both] for a in both]

    if updates and rule == "PerParticleMinNorm":
        weights = [min_norm([[s[a][i] @ s[c][i] for c in both] for a in both]) for i in particles]
    if updates and rule == "MinNorm":
        weights = [min_norm(g)] * m
    combined = [sum(weights[i][t] * s[t][i] + raw[t][i] * ~shared for t in both) for i in particles]
    moves = velocity(estimator, combined, k, parameters, tau)
    if updates and rule == "ProjectedGradient":
        w = weights[0]
        free = [w[a] - beta * sum(g[a][c] * w[c] for c in both) / (g[0][0] + g[1][1]) for a in both]
        weights = [on_segment((1 + free[0] - free[1]) / 2)] * m

    for own, move in zip(parameters, moves, strict=True):
        for parameter, piece in zip(own, move.split([p.numel() for p in own]), strict=True):
            parameter.data -= alpha * piece.view(parameter.shape)
    return weights, norms
