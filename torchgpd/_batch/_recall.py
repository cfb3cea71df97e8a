"""Spare a sealed problem its probe, which is half the time of a small one."""

from collections.abc import Callable, Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._form._form import Wishes
from .._graph._arguments import Arguments
from .._graph._sealed import Unsealed, describe
from .._problem import SaddleProblem, is_built_in
from .._recent import Recent
from .._torch import in_transform, is_faking, submodules_of
from ..prox import Blocks, Prox
from ._batch import Structure
from ._structure import Probed, probe

#: For each problem.
_KEPT = 4


class _Memory(NamedTuple):
    #: What the probe added to the arguments: one of the tensors that it can reach, or a number.
    added: list[int | Tensor]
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
        return probe(problem, arguments, lift).structure, arguments
    if (memories := _memories.get(problem)) is None:
        memories = _memories[problem] = Recent(_KEPT)
    if (memory := memories.get(key)) is not None:
        for x in memory.added:
            arguments.share(reachable[x]) if isinstance(x, int) else arguments.append(x, False)
    else:
        first, probed = len(arguments.tensors), probe(problem, arguments, lift)
        if (added := _added(problem, arguments, probed, first)) is None:
            return probed.structure, arguments
        memory = memories[key] = _Memory(added, {})

    def structure(wishes: Wishes) -> Structure:
        if (found := memory.structures.get(wanted := (wishes, arguments.given, lift))) is None:
            own = arguments if probed else new_arguments()
            build = (probed or probe(problem, own, lift)).structure
            own.given = arguments.given
            if (found := build(wishes)).form.reusable:
                memory.structures[wanted] = found
        return found

    return structure, arguments


def _added(
    problem: SaddleProblem, arguments: Arguments, probed: Probed, first: int
) -> list[int | Tensor] | None:
    if not probed.complete:
        return None
    known: dict[int | None, int | Tensor] = {x: arguments.tensors[x] for x in arguments.numbers}
    known |= {arguments.slot_of(x): i for i, x in enumerate(_situation(problem, arguments)[1])}
    slots = range(first, len(arguments.tensors))
    return [known[slot] for slot in slots] if all(slot in known for slot in slots) else None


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
    key += [x.dtype for x in arguments.tensors]
    ids = [*map(id, reachable)]
    modes = arguments.given, arguments.device, torch.get_default_dtype()
    return (*key, *map(ids.index, ids), *modes), reachable


def _describe_term(term: object, tensors: list[Tensor]) -> Hashable:
    if type(term) is Blocks:
        terms = submodules_of(submodules_of(term)["terms"]).values()
        return term.lengths, *[_describe_term(x, tensors) for x in terms]
    if not (isinstance(term, Prox) and is_built_in(term)):
        raise Unsealed
    return term, vars(term).get("size"), describe((*term._settings().values(),), tensors)
