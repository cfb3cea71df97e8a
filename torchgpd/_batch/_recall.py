"""Spare a sealed problem its probe, which is half the time of a small one."""

from collections.abc import Callable, Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._form._form import Wishes
from .._graph._arguments import Arguments
from .._graph._sealed import Unsealed, describe
from .._graph._shared import Work
from .._problem import SaddleProblem, is_built_in
from .._recent import Recent
from .._torch import in_transform, is_faking, submodules_of
from ..prox import Blocks
from ..prox._base import BuiltIn
from ._batch import Structure
from ._structure import probe

#: For each problem.
_KEPT = 4


class _Memory(NamedTuple):
    work: Work
    #: What the probe added to the arguments: a place in that work, or a tensor of one number.
    added: list[int | Tensor]
    #: The indices and masks among the shared arguments, whose values may decide a shape or a form.
    indices: dict[int, Tensor]
    structures: dict[Hashable, Structure]


_memories: WeakKeyDictionary[SaddleProblem, Recent[_Memory]] = WeakKeyDictionary()


def recall(
    problem: SaddleProblem, new_arguments: Callable[[], Arguments], lift: bool
) -> tuple[Callable[[Wishes], Structure], Arguments]:
    """As `probe`, but from an earlier call if that must have gone the same way."""
    arguments, probed = new_arguments(), None
    try:
        key, reachable = _situation(problem, arguments)
    except Unsealed:
        return probe(problem, arguments, lift), arguments
    if (memories := _memories.get(problem)) is None:
        memories = _memories[problem] = Recent(_KEPT)
    if (memory := memories.get(key)) is None or not _repeat(memory, arguments, reachable):
        if memory is not None:
            key, reachable = _situation(problem, arguments := new_arguments())
        first, arguments.work = len(arguments.tensors), []
        probed = probe(problem, arguments, lift)
        try:
            memory = _memory(problem, arguments, first, key, reachable)
        except Unsealed:
            return probed, arguments
        memories[key] = memory
    structures = memory.structures

    def structure(wishes: Wishes) -> Structure:
        if (found := structures.get(wanted := (wishes, arguments.given, lift))) is None:
            own = arguments if probed else new_arguments()
            build = probed or probe(problem, own, lift)
            own.given = arguments.given
            if (found := build(wishes)).form.reusable:
                structures[wanted] = found
        return found

    return structure, arguments


def _repeat(memory: _Memory, arguments: Arguments, reachable: list[Tensor]) -> bool:
    if not memory.work.repeat(arguments, reachable):
        return False
    for x in memory.added:
        if isinstance(x, int):
            arguments.share(reachable[x])
        else:
            arguments.append(x, False)
    return all(torch.equal(arguments.tensors[slot], x) for slot, x in memory.indices.items())


def _memory(
    problem: SaddleProblem, arguments: Arguments, first: int, key: Hashable, reachable: list[Tensor]
) -> _Memory:
    """After a probe that began with that `key`, those tensors and `first` arguments."""
    later_key, later = _situation(problem, arguments)
    changed = later_key != key or any(x is not y for x, y in zip(later, reachable))
    if changed or arguments.work is None:
        raise Unsealed
    work, own = Work(reachable, arguments.work), dict(enumerate(arguments.tensors[first:], first))
    indices = {slot: x for slot, x in own.items() if not x.is_floating_point()}
    if not all(x.is_cpu for x in indices.values()):  # To compare them would wait for the device.
        raise Unsealed
    origins = arguments.origins
    added = [work.refer(origins[slot]) if slot in origins else x for slot, x in own.items()]
    return _Memory(work, added, {slot: x.clone() for slot, x in indices.items()}, {})


def _situation(problem: SaddleProblem, arguments: Arguments) -> tuple[Hashable, list[Tensor]]:
    """All that decides the probe, and the shared tensors that it can reach."""
    if arguments.traced or in_transform() or is_faking():
        raise Unsealed
    reachable: list[Tensor] = []
    key = [describe(x, reachable) for x in (*problem._functions(), *arguments.shared.values())]
    for name, module in submodules_of(problem).items():
        if name != "params":
            key += name, _describe_term(module, reachable)
    key += *problem._shapes(), *arguments.slots, None, *arguments.shared
    key += [arguments.tensors[slot].dtype for slot in arguments.slots.values()]
    ids = [*map(id, reachable)]
    modes = arguments.given, arguments.device, arguments.left, torch.get_default_dtype()
    return (*key, *map(ids.index, ids), *modes), reachable


def _describe_term(term: object, tensors: list[Tensor]) -> Hashable:
    if type(term) is Blocks:
        terms = submodules_of(submodules_of(term)["terms"]).values()
        return term.lengths, *[_describe_term(x, tensors) for x in terms]
    if not (isinstance(term, BuiltIn) and is_built_in(term)):
        raise Unsealed
    return term, vars(term).get("size"), describe((*term._settings().values(),), tensors)
