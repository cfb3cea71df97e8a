"""Work out, once for a problem, the table that the kernels read it from (see `kernels._sample`)."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numba.extending import get_cython_function_address
from torch import Tensor

from ..._batch._batch import Batch, Structure
from ..._certificate._postsolve import gaps, has_only_gaps
from ..._devices import CPU
from ..._form._costs import dense_patterns
from ..._graph._program import Program
from ..._graph._record import apart
from ..._settings import BASIS, FILTER_LENGTH
from ._panels import analyse
from ._rectangles import rectangles
from ._terms import is_unbounded, terms_of
from .kernels import _sample as kernels
from .kernels._jit import LANES
from .kernels._ldl import TILE
from .kernels._sample import BALL, CONE, NORM, SEMIDEFINITE, SIMPLEX, SLOTS, fields
from .scalar._lower import Lowered, lower, torch_seconds

#: LAPACK's workspace, for each row of a matrix.
_WORKSPACE = 66
#: Seconds for each multiplication of a factorisation, each entry of K, and each node, in one
#: iteration. They only decide whether threads pay.
_PER_PRODUCT, _PER_ENTRY, _PER_NODE = 1e-10, 5e-9, 1e-7
#: How many samples share the cost of an operation in torch.
_TYPICAL_BATCH = 32
#: Torch evaluates this many times as much, since samples that are done wait for the slowest.
_WAITING = 1.3
_STAGES = "shared", "sample", "moving"


class Layout:
    """It holds while the `known` indices among the data stay as they are."""

    def __init__(self, batch: Batch, known: Mapping[int, Tensor]) -> None:
        # A line search evaluates its trials, even where the model is exact.
        self.quadratic = quadratic = batch.structure.convex and batch.is_linearization_constant()
        self.known, known = known, {**known, **batch.structure.form.indices}
        structure, (terms, self.slots) = batch.structure, terms_of(batch)
        n, size = structure.n, structure.n + structure.m
        signs = structure.form.smooth.signs or (np.ones(n), np.ones(structure.m))
        blocks, sign = _blocks(terms, np.append(signs[0], -signs[1]).astype(int))
        sources = _sources(structure, known)
        pattern, filled = _pattern(sources, terms | blocks, len(sign))
        free = np.zeros(len(sign), bool)
        if quadratic and not len(filled):  # The helpers of blocks change K.
            i, j, _ = sources["from_h"]
            free[i[i == j]] = is_unbounded(terms)[i[i == j]]
        factor, common, factor_length, work = analyse(pattern, free)
        scalars = {
            "n": n,
            "size": size,
            "quadratic": quadratic,
            "affine": quadratic and structure.form.is_smooth,
            "polynomial": quadratic or structure.form.smooth.has_polynomial_cost,
            "coupled": structure.declared.is_game or structure.has_g,
            "convex": structure.convex,
            "game": structure.declared.is_game,
            "provable": structure.has_convex_rows,
            "common_panels": common,
            "rotates": blocks["side"].any(),
            "dsyev": get_cython_function_address("scipy.linalg.cython_lapack", "dsyev"),
        }
        arrays = terms | blocks | factor | _entries(pattern, sources, n, size)
        self.lowered = lowered = _lowered(batch, known, [arrays[name][:, 1] for name in sources])
        if lowered is not None:
            scalars["is_lowered"] = True
            arrays |= _from_registers(lowered, [arrays.pop(name)[:, 0] for name in sources])
        self.check = check = lowered and _lowered_check(batch, known)
        if check is not None:
            scalars["check_register"] = check.outputs[0][0]
            arrays |= {f"{name}_check": x for name, x in zip(_STAGES, check.programs)}
        lengths = {
            "n": n,
            "size": size,
            "bounds": 2 * size,
            "order": len(sign),
            "blocks": len(filled),
            "cones": blocks["place"][-1],
            "entries": pattern.nnz,
            "sides": sum(x.positive + x.negative for x in structure.form.smooth.poles),
            "basis": 2 * BASIS * len(sign),
            "filter": 0 if quadratic else 2 * FILTER_LENGTH,
            "if_matrices": size * scalars["rotates"],
            "overlaps": BASIS,
            "factor": factor_length,
            "common": factor_length * bool(common),
            "registers": max(x.registers if x else 0 for x in (lowered, check)),
            "first_order": len(arrays.get("first_registers", ())),
            "tile": TILE * LANES,
            "square": np.diff(blocks["place"]).max(initial=0),
            "lapack": _WORKSPACE * blocks["side"].max(initial=0),
        }
        self.table = np.zeros((1, 2 * len(SLOTS)), np.int64)
        #: The table holds their addresses.
        self._arrays = {
            name: np.ascontiguousarray(x, np.int64).ravel()
            for name, x in (arrays | {"sign": sign, "filled": filled}).items()
        }
        for name, value in scalars.items():
            self._set(name, value, 0)
        for name, x in self._arrays.items():
            self._set(name, x.ctypes.data, len(x))
        self.state_length = self._allot(kernels.State, lengths)
        self.scratch_length = self._allot(kernels.Scratch, lengths, scalars["rotates"])
        #: How much of the state the adjoint needs, and how much of the scratch starts as zeros.
        self.adjoint_length, self.cleared = (
            int(self.table[0, SLOTS[x]]) for x in ("constant", "basis")
        )
        #: Of one iteration of one sample.
        self.seconds = _PER_PRODUCT * work + _PER_ENTRY * pattern.nnz + _PER_NODE * len(sign)
        self.seconds += lowered.seconds if lowered else 0
        #: Where each field of the state lies in it.
        self.at: dict[str, Any] = {}
        for name, (kind, _) in fields(kernels.State).items():
            start, length = self.table[0, SLOTS[name] :][:2].tolist()
            self.at[name] = start if kind is float else slice(start, start + length)

    def _set(self, name: str, value: Any, length: int) -> None:
        self.table[0, SLOTS[name] : SLOTS[name] + 2] = value, length

    def _allot(self, part: type, lengths: Mapping[str, int], rotates: bool = False) -> int:
        used = 0
        for name, (_, dimension) in fields(part).items():
            length = lengths[dimension] if dimension else 1
            if name == "rotated" and not rotates:
                self._set(name, self.table[0, SLOTS["K"]], length)
            else:
                self._set(name, used, length)
                used += length
        return int(used)


def layout_for(batch: Batch) -> Layout:
    structure = batch.structure
    layouts, key = structure.form.layouts, (structure.signature, batch.data.batched)
    tensors, layout = batch.data.tensors, layouts.get(key)
    if layout is None:
        known = {
            slot: x.clone()
            for slot, (x, is_batched) in enumerate(zip(tensors, batch.data.batched))
            if x.dtype == torch.int64 and x.is_cpu and not is_batched
            if slot not in structure.form.indices
        }
        layout = layouts[key] = Layout(batch, known)
    elif not all(torch.equal(tensors[slot], x) for slot, x in layout.known.items()):
        layout = layouts[key] = Layout(batch, {})  # Indices that change are data.
    return layout


def _lowered(batch: Batch, known: Mapping[int, Tensor], picks: list[np.ndarray]) -> Lowered | None:
    """The `linearization` with these entries of H, J and G, unless torch would be faster."""
    program = batch.linearization_program()
    return _if_faster(batch, program, known, [slice(None), *picks])


def _lowered_check(batch: Batch, known: Mapping[int, Tensor]) -> Lowered | None:
    """Whether the written functions agree with those that were solved, if that is all to ask."""
    structure = batch.structure
    if structure.form.is_as_written or not has_only_gaps(structure):
        return None
    n, m = structure.n, structure.m
    moving = [batch.data.like.expand(-1, length) for length in (n, m, n, m, n, 1, 1)]
    program = batch.data.program("gaps", partial(gaps, structure), moving, ())
    return _if_faster(batch, program, known, [slice(None)])


def _if_faster(
    batch: Batch, program: Program | None, known: Mapping[int, Tensor], wanted: list[Any]
) -> Lowered | None:
    if program is None or batch.structure.device != CPU:
        return None
    found = apart(lambda: lower(program.graph, batch.data.batched, known, wanted), CPU)
    call, each = torch_seconds(program.graph)
    return found if found and found.seconds <= _WAITING * (call / _TYPICAL_BATCH + each) else None


def _from_registers(lowered: Lowered, entries: list[np.ndarray]) -> dict[str, np.ndarray]:
    """K has G with its sign reversed, which a register's number tells by its own."""
    first, H, J, G = lowered.outputs
    loads = np.stack([np.concatenate(entries), np.concatenate([H, J, -G])], 1)
    arrays, stages = {"first_registers": first}, np.concatenate(lowered.stages[1:])
    for stage, name in enumerate(_STAGES):
        arrays[f"{name}_program"] = lowered.programs[stage]
        arrays[f"from_{name}"] = loads[stages == stage]
    return arrays


def _blocks(terms: Mapping[str, np.ndarray], sign: np.ndarray) -> tuple[dict, np.ndarray]:
    """The places of the blocks' cones and helpers, and the sign of every node.

    A helper that stiffens its block is on the other side from it, and one that softens it is not.
    """
    kind, count, own = terms["kind"], terms["count"], sign[terms["first"]]
    stiff = (kind == SIMPLEX) | (kind == CONE) | ((kind == BALL) & (count > 1))
    soft = (kind == CONE) | ((kind == NORM) & (count > 1))
    helpers = np.stack([-own * stiff, own * soft], 1)
    lengths = np.where(kind == SIMPLEX, 1, count + ((kind == BALL) | (kind == NORM)))
    blocks = {
        "place": np.append(0, np.cumsum(lengths)),
        "helper": len(sign) + np.append(0, np.cumsum(np.abs(helpers).sum(1))),
        "side": np.where(kind == SEMIDEFINITE, np.sqrt(count).round(), 0).astype(int),
    }
    return blocks, np.concatenate([sign, helpers[helpers != 0]])


def _sources(structure: Structure, known: Mapping[int, Tensor]) -> dict[str, np.ndarray]:
    """For H, J and G: the row and column in K of each entry, and its place in torch's result."""
    n, m, form = structure.n, structure.m, structure.form
    if form.sparse is not None:
        sparsities = form.sparse.layout.H, form.sparse.layout.J
        H, J = ((x.rows, x.columns, np.arange(len(x.rows))) for x in sparsities)
    else:
        patterns = apart(lambda: dense_patterns(form.smooth, n, m, known), structure.device)
        (i, j), (k, l) = (  # noqa: E741
            np.array(x.nonzero(), np.int64) for x in patterns
        )
        H, J = (i, j, i * n + j), (k, l, l * m + k)
    if form.smooth.g is None or form.smooth.diagonal_g:
        G = np.tile(np.arange(m * structure.has_g), (3, 1))
    else:
        i, j = np.tril_indices(m)
        G = np.stack([i, j, i * m + j])
    return {
        "from_h": np.stack(H).astype(np.int64)[:, H[0] >= H[1]],
        "from_j": np.stack(J) + np.array([[n], [0], [0]]),
        "from_g": G + np.array([[n], [n], [0]]),
    }


def _pattern(
    sources: Mapping[str, np.ndarray], blocks: Mapping[str, np.ndarray], order: int
) -> tuple[sp.csr_array, np.ndarray]:
    """Of the whole system; and for each block, whether it is a matrix whose square is filled."""

    def matrix(rows: np.ndarray, columns: np.ndarray) -> sp.csr_array:
        return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(order, order))

    first, count, helper = blocks["first"], blocks["count"], blocks["helper"]
    owner = np.repeat(np.arange(len(first)), np.diff(helper))
    rows = np.repeat(np.arange(helper[0], order), count[owner])
    within = np.arange(len(rows)) - np.repeat(np.cumsum(count[owner]) - count[owner], count[owner])
    of_helpers = np.stack([rows, np.repeat(first[owner], count[owner]) + within])
    lower = matrix(*np.concatenate([*(x[:2] for x in sources.values()), of_helpers], 1))
    pattern, filled = lower + lower.T, np.zeros(len(first), bool)
    if blocks["side"].any():  # A rotation mixes all entries of a block.
        leader = np.arange(order)
        for b in np.flatnonzero(blocks["side"]):
            leader[first[b] : first[b] + count[b]] = first[b]
        groups = matrix(np.arange(order), leader)
        merged = groups.T @ pattern @ groups
        pattern, filled = groups @ merged @ groups.T, merged.diagonal()[first]
    pattern = sp.csr_array(pattern + sp.eye_array(order, dtype=bool))
    pattern.sort_indices()
    return pattern, filled


def _entries(
    pattern: sp.csr_array, sources: Mapping[str, np.ndarray], n: int, size: int
) -> dict[str, np.ndarray]:
    order, starts, columns = pattern.shape[0], pattern.indptr, pattern.indices.astype(np.int64)
    rows = np.repeat(np.arange(order, dtype=np.int64), np.diff(starts))
    keys = rows * order + columns

    def entry(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, i.astype(np.int64) * order + j)

    mirror = sp.csr_array((np.arange(len(keys)), columns, starts), pattern.shape).tocsc().data
    return rectangles(pattern, mirror, n, size) | {
        "row_start": starts,
        "column": columns,
        "mirror": mirror,
        "diagonal_entry": np.flatnonzero(rows == columns),
        **{name: np.stack([entry(i, j), at], 1) for name, (i, j, at) in sources.items()},
    }
