"""Compare a function with its chords."""

import torch
from torch import Tensor

#: How far from the start the ends of the chords are drawn.
RADII = (0.03, 0.3, 1.0, 3.0, 10.0, 100.0)
#: A gap within this many rounding errors is no evidence.
_NOISE = 200


def bends(gaps: Tensor, sizes: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Whether any midpoint along the first dimension is above its chord, and whether any is below.

    `sizes` are those of the values at the ends.
    """
    # One pair's values may be small by cancellation; the typical size tells the rounding error.
    noise = _NOISE * torch.finfo(dtype).eps * (sizes + sizes.nanmedian(0).values)
    return ((gaps > noise) & gaps.isfinite()).any(0), (gaps < -noise).any(0)
