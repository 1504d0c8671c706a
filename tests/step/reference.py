"""The method for two tasks in plain loops. It shares no code with the package, and is slow on purpose."""

import math
import statistics

import torch
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.utils._pytree import tree_leaves, tree_map


def gradient(value, parameters):
    parts = torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True) if parameters else []
    return flat(parts)


def flat(tensors):
    return torch.cat([torch.zeros(0, dtype=torch.float64), *(tensor.flatten() for tensor in tensors)])


def leaves(features):
    """The distinct tensors in a structure that depend on parameters."""
    return list({id(leaf): leaf for leaf in tree_leaves(features) if getattr(leaf, "requires_grad", False)}.values())


def cut(features):
    """With a copy of each tensor, so that a gradient at one does not count the path through another."""
    copies = {id(leaf): leaf * 1 for leaf in leaves(features)}
    return tree_map(lambda leaf: copies.get(id(leaf), leaf), features)


def loss(logits, labels):
    if logits.shape[1] == 1:
        return binary_cross_entropy_with_logits(logits[:, 0], labels.double())
    return cross_entropy(logits, labels)


def kernel(points):
    """K_ij, with a gradient through e_i alone."""
    m = len(points)
    pairs = [(points[i] - points[j]).square().sum().item() for i in range(m) for j in range(i + 1, m)]
    gamma = math.log(m + 1) / (statistics.median(pairs) or 1)
    return [[torch.exp(-gamma * (e - other.detach()).square().sum()) for other in points] for e in points]


def entropy(estimator, k, i, parameters):
    """r_i, at `parameters`."""
    sums = [sum(value.item() for value in row) for row in k]
    factors = {"Independent": lambda j: 0, "SVGD": lambda j: 1 / len(k), "Blob": lambda j: 1 / sums[i] + 1 / sums[j]}
    return sum(factors[estimator](j) * gradient(k[i][j], parameters) for j in range(len(k)))


def velocity(estimator, scores, k, per_particle, tau):
    particles = range(len(scores))
    if estimator == "SVGD":
        scores = [sum(k[i][j].item() * scores[j] for j in particles) / len(scores) for i in particles]
    return [scores[i] + tau * entropy(estimator, k, i, per_particle[i]) for i in particles]


def on_segment(first):
    first = min(max(float(first), 0), 1)
    return [first, 1 - first]


def min_norm(g):
    return on_segment((g[1][1] - g[0][1]) / (g[0][0] - 2 * g[0][1] + g[1][1]))


def step(networks, common, heads, weights, x, labels, *, estimator, rule, space, gram, updates, tau, alpha, beta):
    """Move the networks, which share the parameters `common`, and return the next weights: a pair for each particle."""
    m, particles, tasks = len(networks), range(len(networks)), range(2)
    per_particle = [
        [p for p in network.parameters() if p.requires_grad and all(p is not c for c in common)] for network in networks
    ]

    def points(parameters, outputs):
        return outputs if space == "outputs" else [flat(some) for some in parameters]

    features = [cut(network(x)) for network in networks]
    logits = [[heads[t][i](features[i]) for i in particles] for t in tasks]
    losses = [[loss(logits[t][i], labels[t]) for i in particles] for t in tasks]
    s = [[gradient(losses[t][i], per_particle[i]) for i in particles] for t in tasks]
    b = [[gradient(losses[t][i], common) for i in particles] for t in tasks]
    outputs = [flat(leaves(own)) for own in features]
    k = kernel(points(per_particle, outputs) if per_particle[0] else outputs)
    common_entropy = tau * sum(entropy(estimator, k, i, common) for i in particles) / m if per_particle[0] else 0

    at_features = gram == "features" or (rule == "PerParticleMinNorm" and not per_particle[0])
    seen = [[gradient(losses[t][i], leaves(features[i])) for i in particles] for t in tasks] if at_features else s
    v = seen if at_features else [velocity(estimator, s[t], k, per_particle, tau) for t in tasks]
    u = [sum(b[t]) / m + common_entropy for t in tasks]
    of_common = [[0 if at_features else u[a] @ u[c] for c in tasks] for a in tasks]
    g = [[sum(v[a][i] @ v[c][i] for i in particles) / m + of_common[a][c] for c in tasks] for a in tasks]

    def in_kernels_space(a, c):
        terms = (
            k[i][j].item() * s[a][i] @ s[c][j] + tau * (s[a][i] + s[c][i]) @ gradient(k[i][j], per_particle[i])
            for i in particles
            for j in particles
        )
        return sum(terms) / m**2 + of_common[a][c]

    if updates and rule == "PerParticleMinNorm":
        weights = [min_norm([[seen[a][i] @ seen[c][i] for c in tasks] for a in tasks]) for i in particles]
    if updates and rule == "MinNorm":
        weights = [min_norm(g if at_features else [[in_kernels_space(a, c) for c in tasks] for a in tasks])] * m
    combined = [sum(weights[i][t] * s[t][i] for t in tasks) for i in particles]
    moves = list(zip(per_particle, velocity(estimator, combined, k, per_particle, tau), strict=True))
    moves.append((common, sum(weights[i][t] * b[t][i] for i in particles for t in tasks) / m + common_entropy))

    if updates and rule == "ProjectedGradient":
        w = weights[0]
        free = [w[a] - beta * sum(g[a][c] * w[c] for c in tasks) / (g[0][0] + g[1][1]) for a in tasks]
        weights = [on_segment((1 + free[0] - free[1]) / 2)] * m

    for t in tasks:
        theirs = [list(head.parameters()) for head in heads[t]]
        scores = [gradient(losses[t][i], theirs[i]) for i in particles]
        among_heads = kernel(points(theirs, logits[t]))
        moves += zip(theirs, velocity(estimator.replace("Blob", "SVGD"), scores, among_heads, theirs, tau), strict=True)
    for parameters, direction in moves:
        for parameter, piece in zip(parameters, direction.split([p.numel() for p in parameters]), strict=True):
            parameter.data -= alpha * piece.view(parameter.shape)
    return weights
