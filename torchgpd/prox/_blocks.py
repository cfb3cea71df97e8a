"""Different terms on consecutive slices."""

import torch
from torch import Tensor, nn

from ._base import Prox


class Blocks(Prox):
    """One term for each consecutive slice, given as `(term, length)` pairs. A length may be 0.

    Example:
        Two equalities, then five inequalities:

        >>> dual = Blocks((Free(), 2), (NonNegative(), 5))
    """

    def __init__(self, *blocks: tuple[Prox, int]) -> None:
        super().__init__()
        for block in blocks:
            if not (
                isinstance(block, (tuple, list))
                and len(block) == 2
                and isinstance(block[0], Prox)
                and isinstance(block[1], int)
            ):
                raise TypeError(f"Blocks: each block must be a (Prox, int) pair, got {block!r}")
            if block[1] < 0:
                raise ValueError(f"Blocks: a length must be zero or more, got {block[1]}")
        self.terms = nn.ModuleList(term for term, _ in blocks)
        self.lengths = tuple(length for _, length in blocks)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        blocks = self._flatten()
        parts = x.split([length for _, length in blocks], -1)
        return torch.cat([term.prox(part, step) for (term, _), part in zip(blocks, parts)], -1)

    def extra_repr(self) -> str:
        return f"lengths={self.lengths}"

    def _flatten(self) -> list[tuple[Prox, int]]:
        """The non-empty blocks, with nested ones opened."""
        blocks = []
        for term, length in zip(self.terms, self.lengths):
            assert isinstance(term, Prox)
            blocks += split(term, length, "a nested block")
        return blocks


def split(term: Prox, length: int, role: str) -> list[tuple[Prox, int]]:
    """The plain terms that make up `term` on a vector of `length` entries."""
    if not isinstance(term, Blocks):
        return [(term, length)] if length else []
    if sum(term.lengths) != length:
        raise ValueError(
            f"the lengths of the Blocks in {role} must add up to {length}, "
            f"got {term.lengths}, which add up to {sum(term.lengths)}"
        )
    return term._flatten()
