"""Norms, in all their spellings."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from ..._graph._nodes import arguments_of, is_complex, name_of, shape_of
from ..._graph._simplify import fill_of
from ..._linalg._ops import EPS, TINY, diagonal, identity
from .._atoms import HINGE, LARGEST, NORM, THRESHOLD, Perspective
from .._kinks import Apply, Kink, absolute_value, last, moves, rule_for
from ._guards import clamped

#: The order of a norm is taken as the simplest fraction that is within this share of it.
_RATIONAL = 1e-9
#: This multiple of the rounding error lets a semidefinite matrix be factorised.
_JITTER = 5
#: How many shifts of its diagonal are tried at once, first coarsely and then finely.
_RUNGS = 9


def _euclidean(name: str, sources: Sequence[Any], entries: Callable[..., Tensor]) -> Kink:
    """The 2-norm over the last dimension of `entries(*sources)`."""

    def rewrite(apply: Apply, *values: Any) -> Tensor:
        z = entries(*values)
        return absolute_value(apply, z) if z.shape[-1] == 1 else apply(NORM, z, 1)

    return Kink(
        name, 1, sources, rewrite, False, True, lambda *x: entries(*x).square().sum(-1), True
    )


def safe_norm(kink: Kink, *values: Any) -> Tensor:
    """A Euclidean norm whose derivatives are finite at zero."""
    assert kink.square is not None
    return (kink.square(*values) + TINY).sqrt()


@rule_for("linalg_vector_norm", "norm", "dist")
def _norm(node: Node, _: Collection[Node]) -> Kink | None:
    given = arguments_of(node)
    order, sources = given.get("ord", given.get("p")), node.args[: 1 + (name_of(node) == "dist")]

    def entries(x: Tensor, y: Tensor | None = None) -> Tensor:
        return last(x if y is None else x - y, given.get("dim"))

    return _norm_of("norm", sources, entries, 2 if order is None else order)


def _norm_of(
    name: str, sources: Sequence[Node], entries: Callable[..., Tensor], order: float
) -> Kink:
    def one(apply: Apply, *values: Tensor) -> Tensor:
        return absolute_value(apply, entries(*values)).sum(-1)

    def infinity(apply: Apply, *values: Tensor) -> Tensor:
        return apply(LARGEST, torch.cat([entries(*values), -entries(*values)], -1), 1)

    def between(apply: Apply, *values: Tensor) -> Tensor:
        """The least over t of `(t (p - 1) + sum(|z|^p / t^(p - 1))) / p`."""
        z = entries(*values)
        t = apply(THRESHOLD, (z.abs().pow(order).sum(-1) + TINY) ** (1 / order))
        pairs = torch.stack([z, t.unsqueeze(-1).expand_as(z)], -1)
        return t + (apply(Perspective(_fraction(order)), pairs, 1).sum(-1) - t) / order

    def of_moduli(apply: Apply, *values: Tensor) -> Tensor:
        real = _norm_of(name, [], lambda x: x, order).rewrite
        assert real is not None
        return real(apply, apply(NORM, _parts(entries(*values)), 1))

    has_parts = any(map(is_complex, sources))
    if order == 2:
        flat = (lambda *x: _parts(entries(*x)).flatten(-2)) if has_parts else entries
        return _euclidean(name, sources, flat)
    rewrite = {1.0: one, math.inf: infinity}.get(order, between if order > 1 else None)
    rewrite = of_moduli if has_parts and rewrite else rewrite
    return Kink(name, int(order >= 1), sources, rewrite, False, order not in (1, math.inf))


def _parts(z: Tensor) -> Tensor:
    return torch.stack([z.real, z.imag], -1)


@rule_for("abs", first=True)
def _modulus(node: Node, _: Collection[Node]) -> Kink | None:
    return _euclidean("abs", node.args, _parts) if is_complex(node.args[0]) else None


def _fraction(x: float) -> Fraction:
    fractions = (Fraction(x).limit_denominator(2**k) for k in itertools.count())
    return next(y for y in fractions if abs(y - x) <= _RATIONAL * x and y != 1)


@rule_for("_cdist_forward", "_euclidean_dist")
def _distances(node: Node, _: Collection[Node]) -> Kink:
    def entries(x: Tensor, y: Tensor) -> Tensor:
        return x.unsqueeze(-2) - y.unsqueeze(-3)

    return _norm_of("cdist", node.args[:2], entries, arguments_of(node).get("p", 2))


@rule_for("hypot")
def _hypot(node: Node, _: Collection[Node]) -> Kink:
    return _euclidean("hypot", node.args, lambda *x: torch.stack(torch.broadcast_tensors(*x), -1))


@rule_for("std")
def _deviation(node: Node, _: Collection[Node]) -> Kink:
    given = arguments_of(node)

    def entries(x: Tensor) -> Tensor:
        x, lost = last(x, given.get("dim")), given.get("correction")
        return (x - x.mean(-1, keepdim=True)) / math.sqrt(
            x.shape[-1] - (1 if lost is None else lost)
        )

    return _euclidean("std", node.args[:1], entries)


_Roots = Callable[[Callable[[Node], Tensor]], Tensor]


def _roots(node: Any, sources: list[Node], curved: Collection[Node]) -> _Roots | None:
    """If the node is a sum of squares: what they are of, along a new last dimension."""
    if not isinstance(node, Node) or node not in curved:
        return None
    name, shape, args = name_of(node), node.meta.get("shape"), node.args
    if (name == "pow" and fill_of(args[1]) == 2) or (name == "mul" and args[0] is args[1]):
        sources.append(args[0])
        return lambda value: value(args[0]).unsqueeze(-1)
    if name == "mul" and (weighted := _weighted_square(node)):
        sources += weighted
        return lambda value: (value(weighted[0]) * _power(value(weighted[1]), 0.5)).unsqueeze(-1)
    if name in ("sum", "mm") and (form := _quadratic_form(node)):
        sources += form
        return lambda value: _factored(*map(value, form)).reshape(*shape, -1)
    if name == "mse_loss":
        sources += args[:2]
        reduction = arguments_of(node)["reduction"]
        count = math.prod(shape_of(args[0])) if reduction == 1 else 1
        return lambda value: (value(args[0]) - value(args[1])).reshape(*shape, -1) / count**0.5
    parts = [_roots(x, sources, curved) for x in args[:2]]
    if name == "reshape" and (whole := parts[0]):
        return lambda value: whole(value).reshape(*shape, -1)
    if name == "sum" and (terms := parts[0]):
        return lambda value: last(terms(value), [*args[1], -1]).reshape(*shape, -1)
    if name == "add" and not node.kwargs and all(parts):
        return lambda value: torch.cat(
            [part(value).expand(*shape, -1) for part in parts if part], -1
        )
    if name in ("mul", "div") and bool(parts[0]) != bool(parts[1]) and (name == "mul" or parts[0]):
        part, weight = (parts[0], args[1]) if parts[0] else (parts[1], args[0])
        assert part is not None
        power = 0.5 if name == "mul" else -0.5
        if not isinstance(weight, Node):
            return (lambda value: part(value) * weight**power) if weight > 0 else None
        if moves(weight):
            return None
        sources.append(weight)
        return lambda value: part(value) * _power(value(weight), power).unsqueeze(-1)
    return None


def _unshaped(x: Node) -> Node:
    return x.args[0] if name_of(x) == "reshape" else x


def _quadratic_form(node: Node) -> list[Node] | None:
    """x and S, if the node is x'Sx, for one x or for each row of a matrix of them."""
    product = node.args[0] if name_of(node) == "sum" else node
    if name_of(product) not in ("mul", "mm") or not all(isinstance(x, Node) for x in product.args):
        return None
    a, b = map(_unshaped, product.args)
    for x, image in ((a, b), (b, a)):
        for side in (0, 1) if name_of(image) == "mm" else ():
            own, S = image.args[side], image.args[1 - side]
            order, count = shape_of(S)[0], math.prod(shape_of(node))
            if _unshaped(own) is not x or moves(S) or shape_of(S) != (order, order):
                continue
            by_rows = side == 0 and name_of(node) == "sum" and shape_of(product)[-1:] == (order,)
            by_rows = by_rows and list(node.args[1]) == [len(shape_of(product)) - 1]
            if math.prod(shape_of(x)) == order * count and (count == 1 or by_rows):
                return [x, S]
    return None


def _factored(x: Tensor, S: Tensor) -> Tensor:
    """`x @ L`, where `L L'` is S with what rounding took from its least eigenvalue given back.

    That also shifts an indefinite S. The answer then stands only if it holds as written.
    """
    S = (S + S.T) / 2
    units = torch.where(diagonal(S) > 0, diagonal(S), TINY).detach()
    shift = _least_shift(S.detach() * torch.outer(units, units).rsqrt()) * units
    return x.reshape(-1, len(S)) @ torch.linalg.cholesky_ex(S + shift * identity(S)).L


def _least_shift(C: Tensor) -> Tensor:
    """That makes C definite, to within a factor of 2. An eigenvalue would make a GPU wait."""
    margin = _JITTER * len(C) * EPS
    rungs = torch.arange(_RUNGS, dtype=C.dtype, device=C.device) / (_RUNGS - 1)
    shift: Tensor | float = margin / EPS
    for width in (EPS, EPS ** (1 / (_RUNGS - 1))):
        shifts = shift * width**rungs
        info = torch.linalg.cholesky_ex(C + (shifts - margin)[:, None, None] * identity(C)).info
        shift = torch.where(info == 0, shifts, shift).amin()
    return shift  # type: ignore[return-value]


def _weighted_square(node: Node) -> list[Node] | None:
    """x and w, if the node is w * x * x in some order, and w is not made from x."""
    for x, other in (node.args, node.args[::-1]):
        if isinstance(other, Node) and name_of(other) == "mul" and x in other.args:
            weight = other.args[other.args[0] is x]
            if isinstance(weight, Node) and not moves(weight):
                return [x, weight]
    return None


def _power(weight: Tensor, power: float) -> Tensor:
    """It has a finite derivative at zero."""
    return torch.where(weight == 0, 1.0, weight).pow(power) * (weight != 0)


@rule_for("sqrt", "pow")
def _root_of_squares(node: Node, curved: Collection[Node]) -> Kink | None:
    if name_of(node) == "pow" and fill_of(node.args[1]) != 0.5:
        return None
    sources: list[Node] = []
    squares, floor, ceiling = clamped(node.args[0]) or (node.args[0], None, None)
    if ceiling is not None or (roots := _roots(squares, sources, curved)) is None:
        return None
    norm = _euclidean("sqrt", sources, lambda *x: roots(dict(zip(sources, x)).__getitem__))
    if floor is None or fill_of(floor) == 0:
        return replace(norm, dips=True)

    def above_floor(apply: Apply, floor: Any, *values: Tensor) -> Tensor:
        assert norm.rewrite is not None
        least = _power(floor.relu(), 0.5) if isinstance(floor, Tensor) else max(floor, 0) ** 0.5
        return least + apply(HINGE, norm.rewrite(apply, *values).reshape(shape_of(squares)) - least)

    return Kink("sqrt", 1, [floor, *sources], above_floor, rises=False)


@rule_for("pow")
def _root_of_powers(node: Node, _: Collection[Node]) -> Kink | None:
    total, root = _unshaped(node.args[0]) if isinstance(node.args[0], Node) else node, node.args[1]
    if name_of(total) != "sum" or name_of(power := total.args[0]) != "pow":
        return None
    base, order = power.args[0], fill_of(power.args[1]) or 0
    if order <= 1 or not math.isclose(order * (fill_of(root) or 0), 1):
        return None
    if name_of(base) != "abs" and order % 2:
        return None
    source = base.args[0] if name_of(base) == "abs" else base
    return _norm_of("norm", [source], lambda x: last(x, total.args[1]), order)
