"""The methods, and the choice between them."""

from .._batch import Structure
from .._options import Options
from ._base import Method, Point
from ._baselines import PDHGM, ArrowHurwicz
from ._curvature import Curvature
from ._matrix_free import MatrixFree
from ._paper import Paper

__all__ = ["Method", "Point", "choose_method"]

_METHODS: dict[str, type[Method]] = {
    "curvature": Curvature,
    "matrix_free": MatrixFree,
    "paper": Paper,
    "arrow_hurwicz": ArrowHurwicz,
    "pdhgm": PDHGM,
}
#: "auto" factorises no matrix with more rows than this.
_LARGEST_DENSE = 2000


def choose_method(options: Options, structure: Structure, size: int) -> Method:
    n, m = structure.n, structure.m
    order = n if structure.smooth.g is None else n + m
    # About eight float64 matrices of each shape are alive at once.
    needed = 8 * 8 * size * (order**2 + order * m + (0 if options.early_exit else m**2))
    name = options.method
    if name == "auto":
        fits = order <= _LARGEST_DENSE and needed <= options.memory_limit
        name = "curvature" if fits else "matrix_free"
    if _METHODS[name].dense and needed > options.memory_limit:
        raise ValueError(
            f"method={name!r} forms dense matrices and would need about {needed / 1e9:.3g} GB of "
            f"memory for n={n}, m={m} and a batch of {size}, past memory_limit="
            f"{options.memory_limit / 1e9:.3g} GB. Use method='matrix_free', a smaller batch, or a "
            "larger memory_limit."
        )
    return _METHODS[name](options)
