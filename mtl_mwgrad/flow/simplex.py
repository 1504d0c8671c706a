"""Projection onto the simplex, and the exact minimiser of a quadratic form over it."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

WITHOUT_FLOAT64 = {"mps"}


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def project_to_simplex(point: Tensor) -> Tensor:
    """The nearest point to `point` (K,) with non-negative entries that sum to one."""
    point = point - point.max()  # the same projection, without cancellation when the entries are huge
    counts = torch.arange(1, len(point) + 1, device=point.device)
    threshold = ((point.sort(descending=True).values.cumsum(0) - 1) / counts).max()
    return (point - threshold).clamp(min=0)


def stationarity(gram: Tensor) -> Tensor:
    """The minimum of wᵀGw over the simplex, for Grams (..., K, K). Zero at a Pareto-stationary point."""
    weights = min_norm_weights(gram)
    return (weights[..., None] * gram * weights[..., None, :]).sum((-2, -1)).clamp(min=0)


def min_norm_weights(gram: Tensor) -> Tensor:
    """The minimiser (..., K) of wᵀGw over the simplex, for Grams (..., K, K), singular ones included.

    This is Wolfe's active-set algorithm (1976), run on all Grams at once. It ends in finitely many steps,
    and a constant added to a Gram does not change its answer. It runs on the host, which has float64 and
    need not wait for a device at each iteration.
    """
    size = gram.shape[-1]
    grams = gram.reshape(-1, size, size).cpu().double()
    tolerance = 64 * torch.finfo(grams.dtype).eps
    weights = one_hot(grams.diagonal(dim1=1, dim2=2).argmin(1), size).to(grams.dtype)
    settled = torch.ones_like(weights[:, :1], dtype=torch.bool)  # optimal on their own support
    for _ in range(20 * size):  # the bound only matters if rounding makes two supports alternate
        # An objective joins the support if its slope is below the weighted mean by more than the rounding error.
        slopes = (grams @ weights[..., None]).squeeze(2)
        rounding = tolerance * (grams.abs() @ weights[..., None]).squeeze(2)
        gains = (weights * (slopes - rounding)).sum(1, keepdim=True) - (slopes + rounding)
        gain, best = gains.masked_fill(weights > 0, 0).max(1, keepdim=True)
        grows = settled & (gain > 0)
        if not (grows | ~settled).any():
            break
        support = (weights > 0) | (one_hot(best.squeeze(1), size).bool() & grows)
        goal = _affine_minimiser(grams, support, weights)
        # If rounding has made a singular Gram indefinite, the goal is a maximum: walk away from it to the edge.
        away = weights - 2 * (goal - weights) / (goal - weights).amax(1, keepdim=True)
        is_maximum = grows & (goal.gather(1, best) < 0)
        weights, settled = _walk_toward(weights, torch.where(is_maximum, away, goal))
    # Identical objectives share their weight, so that the answer does not depend on their order.
    same = (grams[:, :, None] == grams[:, None]).all(3).to(grams.dtype)
    weights = (same @ weights[..., None]).squeeze(2) / same.sum(2).clamp(min=1)
    return (weights / weights.sum(1, keepdim=True)).reshape(gram.shape[:-1]).to(gram.dtype).to(gram.device)


def _affine_minimiser(grams: Tensor, support: Tensor, current: Tensor) -> Tensor:
    """Minimise wᵀGw subject to Σw = 1 and w = 0 off `support`; `current` where rounding leaves no solution."""
    count, size = support.shape
    inside = support.to(grams.dtype)
    block = grams * inside[:, :, None] * inside[:, None]
    scale = block.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(grams.dtype).tiny)
    system = grams.new_zeros(count, size + 1, size + 1)
    system[:, :size, :size] = block / scale + torch.diag_embed(1 - inside)
    system[:, size, :size] = system[:, :size, size] = inside
    right = grams.new_zeros(count, size + 1, 1)
    right[:, size] = 1
    solution = torch.linalg.solve_ex(system, right).result[:, :size, 0] * inside
    return torch.where(solution.isfinite().all(1, keepdim=True), solution, current)


def _walk_toward(weights: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
    """Move toward `goal` until a weight reaches zero. Also tells which rows arrived."""
    room = torch.where(goal < 0, weights / (weights - goal), torch.inf)
    length = room.amin(1, keepdim=True).clamp(max=1)
    moved = torch.where(room <= length, 0, torch.lerp(weights, goal, length)).clamp(min=0)
    return moved, length == 1
