"""The methods, and the choice between them."""

from .._batch._batch import Structure
from .._options import Options
from ._base import Method
from ._baselines import PDHGM, ArrowHurwicz
from ._curvature import Curvature
from ._matrix_free import MatrixFree
from ._paper import Paper

__all__ = ["MatrixFree", "Method", "choose_method", "dense_bytes"]

_METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Curvature, MatrixFree, Paper, ArrowHurwicz, PDHGM)
}
#: "auto" factorises no matrix with more rows than this.
_LARGEST_DENSE = 2000


def dense_bytes(structure: Structure) -> int:
    """The memory of a dense method per sample: about eight float64 matrices of each shape."""
    order, m = _order(structure), structure.m
    return 8 * 8 * (order**2 + order * m)


def _order(structure: Structure) -> int:
    return structure.n + (0 if not structure.has_g else structure.m)


def choose_method(options: Options, structure: Structure) -> Method:
    name, needed = options.method, dense_bytes(structure)
    if name == "auto":
        fits = _order(structure) <= _LARGEST_DENSE and needed <= options.memory_limit
        name = "curvature" if fits else "matrix_free"
    if _METHODS[name].factorizes and needed > options.memory_limit:
        raise ValueError(
            f"method={name!r} forms dense matrices and would need about {needed / 1e9:.3g} GB of "
            f"memory per sample for n={structure.n} and m={structure.m}, past memory_limit="
            f"{options.memory_limit / 1e9:.3g} GB. Use method='matrix_free', or raise memory_limit."
        )
    return _METHODS[name](options)
