"""All that each particle trains, as one matrix that is seldom formed: it is as large as the networks themselves."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from mtl_mwgrad.flow.estimators import LinearInteraction
from mtl_mwgrad.step.gradients import Directions, Particles, joined, pieces_like

#: The coordinates that are worked on at once. On a CPU they stay in its cache, and elsewhere they take few launches.
BLOCK_ON_CPU = 2**16
BLOCK_ELSEWHERE = 2**23

#: The places of some parameters in a particle's list, and the rows to take if it is a part of one parameter.
_Block = tuple[list[int], slice | None]


class NetworkParticles(Particles):
    """A complex number counts as two coordinates.

    Args:
        each: Each particle's parameters, in the same order.
        dtype: That of the matrix.
    """

    def __init__(self, each: Sequence[Sequence[nn.Parameter]], dtype: torch.dtype) -> None:
        self.is_stacked = False
        self.axes = (len(each),)
        self.parameters = [parameter for own in each for parameter in own]
        self._dtype = dtype
        self._has_complex = any(parameter.is_complex() for parameter in self.parameters)
        first = self._as_real(each[0])
        self.dim = sum(tensor.numel() for tensor in first)
        self._blocks = _blocks(first)

    @torch.no_grad()
    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        return self._matrix(self._as_real(tensors))

    def directions(self, matrix: Tensor) -> Directions:
        pieces = pieces_like(matrix, self._as_real(self.parameters))
        return [
            (parameter, torch.complex(*piece.unbind(-1)) if parameter.is_complex() else piece)
            for parameter, piece in zip(self.parameters, pieces, strict=True)
        ]

    @torch.no_grad()
    def products(self) -> Tensor:
        """The inner products (m, m) of the particles' differences from the first."""
        products = []
        for block in self._in_blocks(self.parameters):
            points = self._matrix(block)
            differences = points - points[:1]
            products.append(differences @ differences.T)
        return products[0] if len(products) == 1 else torch.stack(products).sum(0)

    @torch.no_grad()
    def interact(self, gradients: Sequence[Tensor], interaction: LinearInteraction) -> None:
        """Turn the `gradients` s into M s + C x, in place."""
        mixing, coefficients = interaction
        assert coefficients is not None
        for positions, block in zip(self._in_blocks(self.parameters), self._in_blocks(gradients), strict=True):
            change = coefficients @ self._matrix(positions)
            if mixing is None:
                torch._foreach_add_(block, pieces_like(change, block))
            else:
                torch._foreach_copy_(block, pieces_like(change.addmm_(mixing, self._matrix(block)), block))

    def _matrix(self, tensors: Sequence[Tensor]) -> Tensor:
        return joined(tensors).view(self.axes[0], -1).to(self._dtype)

    def _as_real(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        if not self._has_complex:
            return tensors
        return [torch.view_as_real(tensor) if tensor.is_complex() else tensor for tensor in tensors]

    def _in_blocks(self, tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
        """Views of one tensor per parameter, which make up some columns of the matrix at a time."""
        tensors = self._as_real(tensors)
        starts = range(0, len(tensors), len(tensors) // self.axes[0])
        for places, rows in self._blocks:
            block = [tensors[start + place] for start in starts for place in places]
            yield block if rows is None else [tensor[rows] for tensor in block]


def _blocks(tensors: Sequence[Tensor]) -> list[_Block]:
    """Small tensors share a block, and a large one is cut into several."""
    blocks: list[_Block] = []
    small: list[int] = []
    size = 0
    for place, tensor in enumerate(tensors):
        limit = BLOCK_ON_CPU if tensor.is_cpu else BLOCK_ELSEWHERE
        if tensor.numel() > limit:
            rows = max(limit // tensor[0].numel(), 1)
            blocks += [([place], slice(start, start + rows)) for start in range(0, len(tensor), rows)]
            continue
        if not small or size + tensor.numel() > limit:
            small = []
            size = 0
            blocks.append((small, None))
        small.append(place)
        size += tensor.numel()
    return blocks
