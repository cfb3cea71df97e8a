"""Refuse a function that depends on its variable in a way that autograd cannot see.

The methods know a function by its derivatives, and would solve another problem than the one that
was written. What cancels, as the shift in a log-sum-exp does, is harmless.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node

from .._torch import vjp
from ._calls import Refusal
from ._nodes import (
    REAL,
    downstream,
    extract,
    inputs_of,
    is_continuous,
    name_of,
    outputs_of,
    run,
    shape_of,
)

_STEPS = {"sign", "sgn", "heaviside", "floor", "ceil", "round", "trunc", "floor_divide"}
#: A difference of this share of the values or the gradients is more than rounding error.
_VISIBLE = 1e-6
#: The ends of the segments that are searched, as multiples of random positive vectors.
_SEGMENTS = ((0, 1), (-3, 3), (0.3, 3), (-1e3, 1e3))
_BISECTIONS = 60
_SPELLINGS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_SPELLINGS |= {"_to_copy": "a cast to integers", "linalg_vector_norm": "a norm of order 0"}


@torch.no_grad()
def refuse_unseen(graph: Graph, data: Sequence[Tensor]) -> None:
    """The graph's first input is the variable, and its first output is judged."""
    graph = extract(graph, inputs_of(graph), outputs_of(graph)[:1])
    variable = inputs_of(graph)[0]
    moving = downstream(graph, [variable])
    detaches = any(name_of(node) == "detach" for node in moving)
    steps = [x for x in graph.nodes if x in moving and is_step(x) and not _chooses(x, moving)]
    if variable.meta["device"].type == "meta" or not (detaches or steps):
        return
    generator = torch.Generator().manual_seed(0)

    def draw(shape: Sequence[int]) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=REAL).to(variable.meta["device"])

    # Data that is zero now, and hides a term, may be learnt.
    stirred = [x + draw(x.shape) / 10 if x.is_floating_point() else x for x in data]
    for given in (data, stirred):
        for a, b in ([end * draw(shape_of(variable)) for end in ends] for ends in _SEGMENTS):
            weights = 1 + draw(shape_of(outputs_of(graph)[0]))
            try:
                hides = detaches and _hides_a_slope(graph, b, given, weights)
                jumps = [*_jumps(graph, steps, a, b, given)]
            except RuntimeError:  # A decomposition of a matrix that is not finite.
                continue
            if hides:
                raise Refusal(
                    "depends on a variable through detach or no_grad, which hides that slope from "
                    "the solver. Remove it, or pass the fixed value as an input. For two players, "
                    "use a MinMaxProblem."
                )
            if jumps:
                name = name_of(jumps[0])
                raise Refusal(
                    f"jumps where it applies {_SPELLINGS.get(name, name)} to a variable, as a "
                    "count or rounding does. That is not convex, and has no slope for the solver "
                    "to follow. Use a convex stand-in, such as abs().sum() for a count of nonzeros."
                )


def is_step(node: Node) -> bool:
    """Whether its value is constant between jumps, though it comes from real numbers."""
    name = name_of(node)
    if name == "linalg_vector_norm":
        return node.args[1:2] == (0,)
    is_discrete = "dtype" in node.meta and not is_continuous(node)
    return name in _STEPS or (is_discrete and any(map(is_continuous, node.all_input_nodes)))


def _chooses(node: Node, moving: set[Node]) -> bool:
    """Whether it only picks among branches, of which one may be a placeholder outside a domain."""
    return all(
        any(isinstance(x, Node) and x in moving for x in user.args[1:])
        if name_of(user) == "where"
        else "dtype" in user.meta and user.meta["dtype"] == torch.bool and _chooses(user, moving)
        for user in node.users
    )


def _hides_a_slope(graph: Graph, x: Tensor, data: Sequence[Tensor], weights: Tensor) -> bool:
    def undetached(node: Node, args: Any, kwargs: Any) -> Any:
        return args[0] if name_of(node) == "detach" else node.target(*args, **kwargs)

    seen, true = (
        vjp(lambda x, call=call: run(graph, x, *data, call=call)[0], x)[1](weights)[0]
        for call in (None, undetached)
    )
    size = (seen.abs() + true.abs()).nan_to_num(0, 0, 0).max()
    return bool(((seen - true).abs().nan_to_num(0, 0, 0) > _VISIBLE * size).any())


def _jumps(
    graph: Graph, steps: Sequence[Node], a: Tensor, b: Tensor, data: Sequence[Tensor]
) -> Iterator[Node]:
    """The steps that switch where the value jumps, at the first switch from `a` towards `b`."""
    switches = extract(graph, inputs_of(graph), steps)
    first = run(switches, a, *data)

    def switched(x: Tensor) -> list[Node]:
        return [node for node, y, z in zip(steps, run(switches, x, *data), first) if (y != z).any()]

    if not switched(b):
        return
    size = sum(run(graph, x, *data)[0].abs().nan_to_num(0, 0, 0) for x in (a, b))
    for _ in range(_BISECTIONS):
        a, b = (a, middle) if switched(middle := (a + b) / 2) else (middle, b)
    before, after = (run(graph, x, *data)[0] for x in (a, b))
    if ((after - before).abs().nan_to_num(0, 0, 0) > _VISIBLE * (size + before.abs())).any():
        yield from switched(b)
