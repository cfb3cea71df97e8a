"""Kinks in the eigenvalues and singular values of a matrix."""

import operator
from collections.abc import Collection

import torch
from torch import Tensor
from torch.fx import Node

from ..._graph._nodes import arguments_of, name_of, shape_of
from ..._linalg._ops import identity
from ...prox._matrix import dilation
from .._atoms import NUCLEAR_NORM, THRESHOLD, TOP_EIGENVALUE
from .._kinks import Apply, Kink, ranked_of, rule_for


def lower_triangle(M: Tensor, side: str = "L") -> Tensor:
    """The symmetric matrix that `eigvalsh` reads from `M`. A Hermitian one is made `_real`."""
    M = M if side.upper() == "L" else M.mT
    if not M.is_complex():
        return M.tril() + M.tril(-1).mT
    below = M.imag.tril(-1)
    return _blocks(lower_triangle(M.real), below - below.mT)


def _real(M: Tensor) -> Tensor:
    """A real matrix with the eigenvalues and singular values of a complex one, each twice."""
    return _blocks(M.real, M.imag) if M.is_complex() else M


def _blocks(real: Tensor, imag: Tensor) -> Tensor:
    return torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)


def _copies(M: Tensor) -> int:
    return 2 if M.is_complex() else 1


def _spectrum(node: Node, op: str, position: int) -> Node | None:
    """The decomposition whose eigenvalues or singular values `node` is."""
    found = node.target is operator.getitem and name_of(node.args[0]) == op
    return node.args[0] if found and node.args[1] == position else None


def _is_over_spectrum(node: Node, x: Node) -> bool:
    dims = arguments_of(node).get("dim")
    dims = [dims] if isinstance(dims, int) else dims or range(len(shape_of(x)))
    return [i % len(shape_of(x)) for i in dims if shape_of(x)[i] > 1] == [len(shape_of(x)) - 1]


def _end_taken(node: Node) -> tuple[Node, str] | None:
    """If the node takes the "first", "last", "max" or "min" of the last dimension: of what."""
    op = node.args[0] if node.target is operator.getitem and node.args[1] == 0 else node
    name = name_of(op)
    if name == "slice" and op.args[1] == len(shape_of(op)) - 1 and shape_of(op)[-1] == 1:
        end = {0: "first", shape_of(op.args[0])[-1] - 1: "last"}.get(op.args[2])
        return (op.args[0], end) if end else None
    if (ranked := ranked_of(node)) and ranked[1:3] == (len(shape_of(node)) - 1, 1):
        return ranked[0], "max" if ranked[3] > 0 else "min"
    reduces = name in ("amax", "amin", "max", "min") and "other" not in arguments_of(op)
    if reduces and "shape" in node.meta and _is_over_spectrum(op, op.args[0]):
        return op.args[0], name.removeprefix("a")
    return None


@rule_for("slice", "amax", "amin", "max", "min", "getitem")
def _extreme_eigenvalue(node: Node, _: Collection[Node]) -> Kink | None:
    if (taken := _end_taken(node)) is None:
        return None
    values, end = taken
    if (svd := _spectrum(values, "_linalg_svd", 1)) and end in ("first", "max"):
        return Kink("the spectral norm", 1, svd.args[:1], _spectral_norm, False)
    absolute = name_of(values) == "abs" and end == "max"
    if (eigh := _spectrum(values.args[0] if absolute else values, "_linalg_eigh", 0)) is None:
        return None
    sign, side = 1 if end in ("last", "max") else -1, arguments_of(eigh)["UPLO"]

    def rewrite(apply: Apply, M: Tensor) -> Tensor:
        M = lower_triangle(M, side)
        return _spectral_norm(apply, M) if absolute else sign * apply(TOP_EIGENVALUE, sign * M, 2)

    return Kink("eigvalsh", sign, eigh.args[:1], rewrite, False)


def _spectral_norm(apply: Apply, M: Tensor) -> Tensor:
    return apply(TOP_EIGENVALUE, dilation(_real(M)), 2)


@rule_for("sum")
def _nuclear_norm(node: Node, _: Collection[Node]) -> Kink | None:
    values = node.args[0]
    svd = _spectrum(values, "_linalg_svd", 1)
    eigh = _spectrum(values.args[0], "_linalg_eigh", 0) if name_of(values) == "abs" else None
    dims = node.args[1] if len(node.args) > 1 else ()
    if (source := svd or eigh) is None or len(shape_of(values)) - 1 not in dims:
        return None

    def rewrite(apply: Apply, M: Tensor) -> Tensor:
        real = lower_triangle(M, arguments_of(eigh)["UPLO"]) if eigh else _real(M)
        return apply(NUCLEAR_NORM, real, 2).unsqueeze(-1).sum(dims) / _copies(M)

    return Kink("the nuclear norm", 1, source.args[:1], rewrite, False)


@rule_for("sum")
def _top_eigenvalues(node: Node, _: Collection[Node]) -> Kink | None:
    """The sum of the few largest, or of the few least."""
    part, dims = node.args[0], node.args[1] if len(node.args) > 1 else ()
    if name_of(part) == "slice" and _spectrum(part.args[0], "_linalg_eigh", 0):
        values, dim, start, end, step = part.args
        if step != 1 or (start > 0 and end < shape_of(values)[dim]):
            return None
        count, sign = end - start, 1 if start else -1
    elif ranked := ranked_of(part):
        values, dim, count, sign = ranked
    else:
        return None
    eigh = _spectrum(values, "_linalg_eigh", 0)
    if eigh is None or dim != len(shape_of(values)) - 1 or dim not in dims:
        return None

    def rewrite(apply: Apply, M: Tensor) -> Tensor:
        copies, M = _copies(M), sign * lower_triangle(M, arguments_of(eigh)["UPLO"])
        level = apply(THRESHOLD, torch.linalg.eigvalsh(M)[..., -copies * count])
        excess = M - level[..., None, None] * identity(M)
        above = (apply(NUCLEAR_NORM, excess, 2) + excess.diagonal(0, -2, -1).sum(-1)) / 2
        return sign * (count * level + above / copies).unsqueeze(-1).sum(dims)

    return Kink("eigvalsh", sign, eigh.args[:1], rewrite, False)
