"""A problem bound to a batch of samples: all that a method may ask about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._form._compressed import Compressed
from .._form._declared import Declared
from .._form._form import Form
from .._graph._nodes import REAL
from .._graph._program import Program
from .._graph._steady import run_apart
from .._linalg._dense import Dense, DenseMatrices
from .._linalg._matrices import Diagonal, Matrices
from .._linalg._sparse import Hessian, Sparse, SparseMatrices
from ._data import Data
from ._term import Block, BuiltInBlock, Term


class FirstOrder(NamedTuple):
    #: f + g, as a column.
    value: Tensor
    phi: Tensor
    grad_f: Tensor
    grad_g: Tensor
    #: The gradients of the smooth Lagrangian.
    grad_v: Tensor
    grad_w: Tensor
    #: J'w.
    pull: Tensor
    #: A column: whether all of the above are finite.
    finite: Tensor
    #: The point's distance from each pole on its positive side, and then on its negative.
    sides: Tensor

    def follows(self, before: "FirstOrder") -> Tensor:
        """Whether this point is defined, and across no pole from `before`."""
        if not self.sides.shape[1]:
            return self.finite
        return self.finite & ((self.sides > 0) | (before.sides == 0)).all(-1, True)


@dataclass(frozen=True)
class Structure:
    """What stays the same from sample to sample."""

    form: Form
    primal: Sequence[Block]
    dual: Sequence[Block]
    n: int
    m: int
    #: The shapes that the user's v is made of, as far as they are known.
    shapes: Sequence[tuple[int, ...]]
    #: The dtype of the data as it came, which sets the default tolerance.
    dtype: torch.dtype
    device: torch.device
    #: Whether a compiler is tracing, which cannot hold the constants of a ready program.
    traced: bool = False
    #: For messages: the names of the variables, if they have any, and those that are in `sets`.
    names: Sequence[str] = ()
    with_sets: Sequence[str] = ()

    @property
    def declared(self) -> Declared:
        return self.form.declared

    @property
    def convex(self) -> bool:
        """Whether the user has promised so."""
        return self.form.convex

    @property
    def has_convex_rows(self) -> bool:
        """By that promise or by inspection. A proof of infeasibility needs it."""
        return self.convex or self.form.smooth.has_affine_rows

    @cached_property
    def signature(self) -> tuple | None:
        """Equal for structures of one form that have the same terms. None if any is a user's."""
        blocks = *self.primal, *self.dual
        own = [x for x in blocks if isinstance(x, BuiltInBlock)]
        if len(own) < len(blocks):
            return None
        return tuple(
            (type(x.term), x.length, x.settings, x.repeats, vars(x.term).get("size")) for x in own
        )

    @cached_property
    def shaping(self) -> set[int]:
        """The slots of the data that the built-in terms' settings depend on."""
        blocks = [x for x in (*self.primal, *self.dual) if isinstance(x, BuiltInBlock)]
        slots = {x for block in blocks for x in block.settings if isinstance(x, int)}
        bounds = self.form.bounds
        return slots | self.form.extension.weighing | (bounds.slots if bounds else set())

    @property
    def has_g(self) -> bool:
        return self.form.smooth.g is not None


@dataclass(frozen=True)
class Batch:
    """Iterates are float64 tensors of shapes `(size, n)` and `(size, m)`."""

    structure: Structure
    data: Data

    @staticmethod
    def of(
        structure: Structure,
        tensors: Sequence[Tensor],
        batched: Sequence[bool],
        size: int,
        differentiable: bool = False,
    ) -> "Batch":
        form = structure.form
        programs = (
            None if structure.traced or (differentiable and not form.transparent) else form.programs
        )
        like = torch.zeros(size, 1, dtype=REAL, device=structure.device)
        return Batch(structure, Data(tensors, tuple(batched), like, programs, differentiable))

    @cached_property
    def primal(self) -> Term:
        return Term(self.structure.primal, self.data)

    @cached_property
    def dual(self) -> Term:
        return Term(self.structure.dual, self.data)

    @property
    def eps(self) -> float:
        """The relative rounding error of the user's functions."""
        return self.structure.form.smooth.eps

    @property
    def is_quadratic(self) -> bool:
        """Whether the matrices are known to be the same at every point. Ask after `matrices`."""
        return self.data.is_constant("matrices")

    def select(self, index: Tensor | slice) -> "Batch":
        return Batch(self.structure, self.data.select(index))

    def players(self, v: Tensor) -> list[Tensor | None]:
        """For each player of a game, which entries of v are theirs."""
        if not self.structure.declared.is_game:
            return [None]
        parts = [v.new_full((x.length,), x.side) for x in self.structure.primal]
        signs = torch.cat(parts).expand_as(v)
        return [signs > 0, signs < 0]

    def first_order(self, v: Tensor, w: Tensor) -> FirstOrder:
        smooth = self.structure.form.smooth
        if smooth.factorizes and self.data.differentiable:
            function = partial(smooth.first_order, run=run_apart)
            return FirstOrder(*self.data.map("first order, apart", function, v, w))
        return FirstOrder(*self._map("first_order", v, w))

    def positive(self, first: FirstOrder) -> Tensor:
        """For each pole, whether its divisor is positive or its matrix definite."""
        return first.sides[:, : sum(x.positive for x in self.structure.form.smooth.poles)] > 0

    def plain_rows(self, v: Tensor) -> Tensor:
        return self._map("plain_rows", v)[0]

    def values(self, v: Tensor, w: Tensor) -> Sequence[Tensor]:
        """f and g as columns, and phi."""
        return self._map("values", v, w)

    def tightened(self, v: Tensor) -> Tensor:
        """With the variables that lift f and phi put on their kinks."""
        function = self.structure.form.extension.tightened
        return self.data.map("tightened", function, v, torch.zeros_like(v))[0]

    def matrices(self, v: Tensor, w: Tensor) -> Matrices:
        if "_matrices" not in vars(self):
            sparse = self.structure.form.sparse
            matrices = (
                self.dense_matrices(v, w) if sparse is None else self._sparse_matrices(sparse, v, w)
            )
            if not self.is_quadratic:
                return matrices
            vars(self)["_matrices"] = matrices
        return vars(self)["_matrices"]

    def linearization(self, v: Tensor, w: Tensor) -> Sequence[Tensor]:
        """All that a Newton step needs, in one pass; see `Smooth.linearization`."""
        return self.data.map("linearization", self._linearization, v, w, share=(1, 2, 3))

    def linearization_program(self) -> Program | None:
        like, structure = self.data.like, self.structure
        moving = like.expand(-1, structure.n), like.expand(-1, structure.m)
        return self.data.program("linearization", self._linearization, moving, (1, 2, 3))

    def is_linearization_constant(self) -> bool:
        """Whether its matrices are known to be the same at every point."""
        program = self.linearization_program()
        return program is not None and all(program.constant[1:])

    @property
    def _linearization(self) -> Callable[..., Sequence[Tensor]]:
        form = self.structure.form
        slots = None if form.sparse else form.smooth.curving
        if slots is not None and not any(self.data.batched[slot] for slot in slots):
            return form.smooth.tabled_linearization
        return (form.sparse or form.smooth).linearization

    def dense_matrices(self, v: Tensor, w: Tensor) -> DenseMatrices:
        H, Jt, G, *diagonals = self._map("matrices", v, w, share=range(3))
        G_matrix = Dense(G) if G.shape[-1] else self._diagonal(diagonals[1])
        return DenseMatrices(Dense(H), Dense(Jt), G_matrix, *diagonals)

    def _sparse_matrices(self, sparse: Compressed, v: Tensor, w: Tensor) -> SparseMatrices:
        H, J, *diagonals = self.data.map("matrices", sparse.matrices, v, w, share=range(2))
        matrices = (
            Hessian(sparse.layout, H),
            Sparse(sparse.layout.J, J),
            self._diagonal(diagonals[1]),
        )
        return SparseMatrices(*matrices, *diagonals)

    def _diagonal(self, entries: Tensor) -> Diagonal | None:
        return Diagonal(entries) if self.structure.has_g else None

    def dual_cost(self, w: Tensor) -> Sequence[Tensor]:
        """g and its gradient."""
        return self._map("dual_cost", w)

    def dual_hessian(self, w: Tensor) -> Tensor:
        return self._map("dual_hessian", w, share=(0,))[0]

    def couplings(self, v: Tensor, dv: Tensor, dw: Tensor) -> Sequence[Tensor]:
        """J dv and J'dw."""
        return self.extrapolate(v, dw, dv)[1:]

    def curvatures(self, v: Tensor, w: Tensor, dv: Tensor, dw: Tensor) -> Sequence[Tensor]:
        """H dv and G dw."""
        return self._map("curvatures", v, w, dv, dw)

    def extrapolate(self, v: Tensor, w: Tensor, dv: Tensor) -> Sequence[Tensor]:
        """phi, J dv and J'w."""
        return self._map("extrapolate", v, w, dv)

    def _map(self, name: str, *moving: Tensor, share: Sequence[int] = ()) -> Sequence[Tensor]:
        return self.data.map(name, getattr(self.structure.form.smooth, name), *moving, share=share)


class Point(NamedTuple):
    """A pair inside V x W, with the values and gradients there."""

    v: Tensor
    w: Tensor
    first: FirstOrder

    @staticmethod
    def at(batch: Batch, v: Tensor, w: Tensor) -> "Point":
        return Point(v, w, batch.first_order(v, w))
