"""A mistake gets an error that names the argument, what was expected and what came."""

import pytest
import torch
from problems import nearest, projection_layer

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import L1, Blocks, Box, Free, GroupL2, L2Ball, NonNegative

ERRORS = (TypeError, ValueError)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("iterations", 0),
        ("iterations", 2.5),
        ("method", "newton"),
        ("alpha", 1.5),
        ("alpha", float("nan")),
        ("sigma", 1),
        ("mu", 0),
        ("tol", -1.0),
        ("early_exit", "yes"),
        ("backward", "unrolled"),
        ("on_failure", None),
        ("memory_limit", 0),
    ],
)
def test_options(name, value):
    with pytest.raises(ERRORS, match=f"{name} must be .*, got {value!r}"):
        projection_layer(**{name: value})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer: layer(), r"missing input 'x' of shape \(4,\)"),
        (lambda layer: layer(torch.ones(4), y=1), r"unknown input 'y'.*\['x'\]"),
        (lambda layer: layer(torch.ones(4), x=torch.ones(4)), "'x' was given twice"),
        (lambda layer: layer(torch.ones(4), torch.ones(4)), r"1 inputs \['x'\], got 2"),
        (lambda layer: layer([1.0] * 4), "'x' must be a real tensor, got list"),
        (lambda layer: layer(torch.ones(2, 5)), r"'x' must have shape \(4,\).*got \(2, 5\)"),
        (lambda layer: layer(torch.ones(4), start=torch.ones(4)), "start must be a pair"),
        (
            lambda layer: layer(torch.ones(4), start=(None, torch.ones(2))),
            r"start\[1\] must have shape \(6,\).*got \(2,\)",
        ),
        (
            lambda layer: layer(torch.ones(2, 4), start=(torch.ones(3, 4), None)),
            r"broadcast.*\(2,\) for x, \(3,\) for start",
        ),
    ],
)
def test_calls(call, message):
    with pytest.raises(ERRORS, match=message):
        call(projection_layer())


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"n": 0}, "n must be at least 1, got 0"),
        ({"phi": 3}, "phi must be a function.*int"),
        ({"f": nearest}, "f names 'x'"),
        ({"primal": L1("weight")}, "names 'weight'"),
        ({"dual": NonNegative}, "dual must be an instance"),
        ({"inputs": {"x": 3}}, r"inputs\['x'\] must be the shape.*got 3"),
        ({"inputs": {"start": (3,)}}, "'start' is an option"),
        ({"inputs": {"x": ()}, "params": {"x": 1.0}}, "'x'.*both"),
        ({"params": {"B": "matrix"}}, r"params\['B'\] must be a tensor, got str"),
    ],
)
def test_construction(parts, message):
    with pytest.raises(ERRORS, match=message):
        SaddleProblem(**{"phi": torch.exp, "n": 3, **parts})


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"f": torch.square}, r"f must return a scalar, got shape \(3,\)"),
        ({"g": lambda w: 0.0}, "g must return a tensor, got float"),
        ({"phi": torch.sum}, r"phi must return a vector.*got shape \(\)"),
        ({"phi": lambda v: torch.ones(2, 2) @ v}, r"(?s)phi .* failed.*shape \(3,\)"),
        ({"dual": Blocks((Free(), 2))}, "Blocks in dual must add up to 3.*add up to 2"),
        ({"primal": GroupL2(1.0, 2)}, "size must divide the length 3, got 2"),
        ({"primal": Box(torch.zeros(2), 1)}, r"lower must have shape \(\) or \(3,\), got \(2,\)"),
    ],
)
def test_what_only_a_call_can_show(parts, message):
    with pytest.raises(ERRORS, match=message):
        GPDCMLayer(SaddleProblem(**{"phi": torch.exp, "n": 3, **parts}))()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(1, 0), "lower must not exceed upper"),
        (lambda: L2Ball(-1), "radius must be zero or more, got -1"),
        (lambda: L1(None), "weight must be a number.*NoneType"),
        (lambda: GroupL2(1, 0), "size must be at least 1"),
        (lambda: Blocks((Free(), -1)), "length must be zero or more"),
        (lambda: Blocks(Free()), "must be a .* pair"),
    ],
)
def test_terms(make, message):
    with pytest.raises(ERRORS, match=message):
        make()
