"""The method for two tasks in plain loops. It shares no code with the package, and is slow on purpose."""

import math
import statistics

import torch
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters


def gradient(value, module):
    parts = torch.autograd.grad(value, list(module.parameters()), retain_graph=True)
    return torch.cat([part.flatten() for part in parts])


def kernel(points, modules):
    """K_ij, and ρ_ij = ∂K_ij/∂x_i with e_j held fixed."""
    m = len(points)
    pairs = [(points[i] - points[j]).square().sum().item() for i in range(m) for j in range(i + 1, m)]
    gamma = math.log(m + 1) / statistics.median(pairs)
    values = [[torch.exp(-gamma * (e - other.detach()).square().sum()) for other in points] for e in points]
    rho = [[gradient(value, module) for value in row] for row, module in zip(values, modules, strict=True)]
    return [[value.item() for value in row] for row in values], rho


def velocity(estimator, scores, k, rho, tau):
    particles = range(len(scores))
    if estimator == "Independent":
        return scores
    if estimator == "SVGD":
        return [sum(k[i][j] * scores[j] + tau * rho[i][j] for j in particles) / len(scores) for i in particles]
    return [scores[i] + tau * sum(rho[i][j] * (1 / sum(k[i]) + 1 / sum(k[j])) for j in particles) for i in particles]


def on_segment(first):
    first = min(max(float(first), 0), 1)
    return [first, 1 - first]


def min_norm(g):
    return on_segment((g[1][1] - g[0][1]) / (g[0][0] - 2 * g[0][1] + g[1][1]))


def step(trunks, heads, weights, x, labels, *, estimator, rule, space, updates, tau, alpha, beta):
    """Move the networks, and return the next weights: a pair for each particle."""
    particles, tasks = range(len(trunks)), range(2)

    def points(modules, outputs):
        return outputs if space == "outputs" else [parameters_to_vector(module.parameters()) for module in modules]

    features = [trunk(x) for trunk in trunks]
    logits = [[heads[t][i](features[i]) for i in particles] for t in tasks]
    losses = [[cross_entropy(logits[t][i], labels[t]) for i in particles] for t in tasks]
    s = [[gradient(losses[t][i], trunks[i]) for i in particles] for t in tasks]
    k, rho = kernel(points(trunks, features), trunks)

    if updates and rule == "PerParticleMinNorm":
        weights = [min_norm([[s[a][i] @ s[b][i] for b in tasks] for a in tasks]) for i in particles]
    if updates and rule == "MinNorm":

        def u(a, b):
            pairs = [(i, j) for i in particles for j in particles]
            return sum(k[i][j] * s[a][i] @ s[b][j] + tau * (s[a][i] + s[b][i]) @ rho[i][j] for i, j in pairs)

        weights = [min_norm([[u(a, b) for b in tasks] for a in tasks])] * len(trunks)
    combined = [sum(weights[i][t] * s[t][i] for t in tasks) for i in particles]
    moves = list(zip(trunks, velocity(estimator, combined, k, rho, tau), strict=True))

    if updates and rule == "ProjectedGradient":
        v = [velocity(estimator, s[t], k, rho, tau) for t in tasks]
        g = [[sum(v[a][i] @ v[b][i] for i in particles) / len(trunks) for b in tasks] for a in tasks]
        w = weights[0]
        free = [w[a] - beta * sum(g[a][b] * w[b] for b in tasks) / (g[0][0] + g[1][1]) for a in tasks]
        weights = [on_segment((1 + free[0] - free[1]) / 2)] * len(trunks)

    for t in tasks:
        scores = [gradient(losses[t][i], heads[t][i]) for i in particles]
        own = kernel(points(heads[t], logits[t]), heads[t])
        moves += zip(heads[t], velocity(estimator.replace("Blob", "SVGD"), scores, *own, tau), strict=True)
    for module, direction in moves:
        vector_to_parameters(
            parameters_to_vector(module.parameters()).detach() - alpha * direction, module.parameters()
        )
    return weights
