"""The field of all particles, as far as a weight rule can see it, from processes that each hold some of them."""

import torch
from torch import Tensor

from mtl_mwgrad.flow.field import Field
from mtl_mwgrad.models.share import Share


def whole_field(own: Field, share: Share) -> Field:
    """A field in a few coordinates, with the inner products that all processes' fields have at each particle.

    A rule reads nothing but those products, so no gradient has to travel. `own` has no mixing and nothing common.
    """
    if share.size == 1:
        return own
    vectors = own.gradients if own.entropy is None else torch.cat([own.gradients, own.entropy[None]])
    by_particle = vectors.transpose(0, 1)
    grams = torch.cat(share.gather((by_particle @ by_particle.mT).cpu()))
    short = _vectors_with(grams).transpose(0, 1).to(vectors.dtype).to(vectors.device)
    return Field(short) if own.entropy is None else Field(short[:-1], entropy=short[-1])


def _vectors_with(grams: Tensor) -> Tensor:
    """Rows (m, n, n) whose inner products are `grams` (m, n, n). After an overflow they are all NaN."""
    grams = grams.double()
    if not grams.isfinite().all():
        return torch.full_like(grams, torch.nan)
    # Through the cosines, so that a short vector keeps its digits beside a long one.
    norms = grams.diagonal(dim1=1, dim2=2).sqrt()[:, :, None]
    values, basis = torch.linalg.eigh((grams / norms / norms.mT).nan_to_num(0, 0, 0))
    return norms * basis * values.clamp(min=0).sqrt()[:, None, :]
