"""Starts by name, and solutions that are picked from, detached and moved."""

import gc
import weakref

import pytest
import torch
from control import controller

from torchgpd import GPDCMLayer, MinMaxProblem, NonlinearProblem, SaddleProblem


def wells():
    """Each entry ends at 1 or -1, by the sign of its start, and from zero by that of `tilt`."""
    problem = NonlinearProblem(
        lambda a, b, tilt: sum(((x * x - 1) ** 2 - tilt * x).sum() for x in (a, b)),
        variables={"a": (2, 2), "b": ()},
        inputs={"tilt": ()},
    )
    return GPDCMLayer(problem)


def test_a_dict_broadcasts_and_may_leave_variables_out():
    a, tilt = torch.randn(3, 1, 2, 2).sign(), torch.tensor([1e-2, -1e-2])
    found = wells()(tilt, start={"a": a})
    assert torch.equal(found[0].sign(), a.expand(3, 2, 2, 2))
    assert torch.equal(found[1].sign(), tilt.sign().expand(3, 2))
    torch.testing.assert_close(wells()(tilt, start={}), wells()(tilt))


def test_a_dict_starts_both_sides_of_a_game():
    game = MinMaxProblem(
        lambda a, b: (a.sum() - 1) ** 2 - (b.sum() - 1) ** 2,
        minimize={"a": (2,)},
        maximize={"b": (2,)},
    )
    start = {"b": torch.tensor([3.0, -2.0]), "a": torch.tensor([0.25, 0.75])}
    torch.testing.assert_close(GPDCMLayer(game).solve(start=start).variables, start)


@pytest.mark.parametrize(
    "start, error, words",
    [
        ({"c": torch.ones(1)}, ValueError, r"'c', which must be in variables \['a', 'b'\]"),
        ({"a": torch.ones(4)}, ValueError, r"start\['a'\] must have shape \(2, 2\)"),
        ({"b": 1.0}, TypeError, r"start\['b'\] must be a tensor"),
        ({"a": torch.ones(2, 2, 2), "b": torch.ones(3)}, ValueError, r"\(3,\) for start\['b'\]"),
    ],
)
def test_a_bad_dict_is_refused_by_name(start, error, words):
    with pytest.raises(error, match=words):
        wells()(torch.tensor(0.1), start=start)


def test_a_problem_without_names_refuses_a_dict():
    with pytest.raises(TypeError, match="no names"):
        GPDCMLayer(SaddleProblem(lambda v: v, 1))(start={"v": torch.ones(1)})


@pytest.mark.parametrize(
    "index",
    [2, -1, slice(1, 3), [3, 0, 0], torch.tensor([True, False, True, False]), (..., 1)],
    ids=str,
)
def test_an_index_picks_what_solving_those_samples_gives(index):
    layer, x0 = controller(), torch.randn(4, 2, 3) / 3
    picked = layer.solve(x0, history=True)[index]
    alone = layer.solve(x0.flatten(0, 1)[torch.arange(8).view(4, 2)[index]], history=True)
    for name in ("v", "w", "status", "value", "variables", "multipliers", "violation"):
        torch.testing.assert_close(getattr(picked, name), getattr(alone, name))
    torch.testing.assert_close(picked.history.v[-1], alone.history.v[-1])
    torch.testing.assert_close(picked.history.residual[0], alone.history.residual[0])


def test_a_part_passes_gradients_and_is_a_warm_start():
    layer, x0 = controller(), (torch.randn(6, 3) / 3).requires_grad_()
    solution, index = layer.solve(x0), torch.tensor([4, 1])
    (gradient,) = torch.autograd.grad(solution[index].value.sum(), x0)
    assert gradient.any(1).nonzero()[:, 0].tolist() == [1, 4]
    for start in (solution[index], solution.detach()[index], solution.to("cpu")[index]):
        assert layer.solve(x0[index], start=start).iterations.max() == 1
    with pytest.raises(IndexError):
        solution[0, 0]


def test_a_detached_solution_lets_go_of_the_graph():
    x0 = (torch.randn(2, 3) / 3).requires_grad_()
    solution, alive = controller().solve(x0), weakref.ref(x0)
    kept, value = solution.detach(), solution.value.detach()
    del solution, x0
    gc.collect()
    assert alive() is None and torch.equal(kept.value, value)
    assert not any(x.requires_grad for x in (kept.v, kept.value, *kept.multipliers.values()))


def test_to_moves_everything_and_casts_only_floats():
    solution = controller().solve(torch.randn(2, 3) / 3, history=True)
    moved = solution.to("meta", torch.float32)
    floats = moved.v, moved.value, moved.variables["u"], moved.history.w, moved.residual
    assert all(x.is_meta and x.dtype == torch.float32 for x in floats)
    assert moved.status.is_meta and moved.status.dtype == torch.long
