"""Each of CVXPY's atoms as an expression of torch, in source code.

A rule takes the `Writer`, the atom and its arguments. Its expression has the atom's entries in
their order, and is then given the atom's shape. Atoms go by the names of their classes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import cvxpy as cp
import numpy as np


class Writer(Protocol):
    def __call__(self, x: cp.Expression) -> str:
        """The name of a tensor that has its value."""

    def operand(self, x: cp.Expression) -> str:
        """The same, or a number if all its entries are that."""

    def factor(self, x: cp.Expression) -> str:
        """The same, but sparse if it is a constant matrix of mostly zeros."""


Rule = Callable[..., str]
_RULES: dict[str, Rule] = {}


def is_a(x: object, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(x).__mro__)


def rule_of(x: cp.Expression) -> Rule | None:
    return next((_RULES[k.__name__] for k in type(x).__mro__ if k.__name__ in _RULES), None)


def _rule(*names: str) -> Callable[[Rule], Rule]:
    return lambda rule: _RULES.update(dict.fromkeys(names, rule)) or rule


def _template(text: str) -> Rule:
    return lambda w, atom, *args: text.format(*map(w, args), atom=atom)


_SAME_NAME = "abs exp log log1p sin cos tan sinh tanh asinh atanh atan ceil floor"
_RULES |= {name: _template(f"{{0}}.{name}()") for name in _SAME_NAME.split()}
_RULES |= {
    name: _template(text)
    for name, text in {
        "Wrap": "{0}",
        "real": "{0}",
        "conj": "{0}",
        "imag": "0 * {0}",
        "NegExpression": "-{0}",
        "Promote": "{0}.reshape(()).expand({atom.shape})",
        "broadcast_to": "{0}.expand({atom.shape})",
        "diag_vec": "torch.diag_embed({0}.reshape(-1), {atom.k})",
        "diag_mat": "{0}.diagonal({atom.k})",
        "Trace": "{0}.diagonal(0, -2, -1).sum(-1)",
        "kron": "{0}[:, None, :, None] * {1}[None, :, None, :]",
        "sign": "2.0 * ({0} > 0) - 1",
        "entr": "-torch.xlogy({0}, {0})",
        "xexp": "{0} * {0}.exp()",
        "logistic": "torch.logaddexp({0}, torch.zeros_like({0}))",
        "rel_entr": "torch.xlogy({0}, {0}) - torch.xlogy({0}, {1})",
        "kl_div": "torch.xlogy({0}, {0}) - torch.xlogy({0}, {1}) - {0} + {1}",
        "lambda_max": "torch.linalg.eigvalsh({0})[..., -1]",
        "sigma_max": "torch.linalg.matrix_norm({0}, 2)",
        "normNuc": "torch.linalg.matrix_norm({0}, 'nuc')",
        "log_det": "(({0} + {0}.mT) / 2).logdet()",
        "tr_inv": "{0}.inverse().diagonal().sum()",
        "MatrixFrac": "({0} * torch.linalg.solve({1}, {0})).sum()",
        "von_neumann_entr": "-torch.xlogy(values := torch.linalg.eigvalsh({0}), values).sum()",
    }.items()
}


def gathered(name: str, places: np.ndarray) -> str:
    """Entries of the flattened tensor, with zeros for -1. A list is structure, unlike a tensor."""
    flat = f"{name}.reshape(-1)"
    if (places < 0).any():
        flat, places = f"torch.nn.functional.pad({flat}, (1, 0))", places + 1
    return f"{flat}[{places.ravel().tolist()}].reshape({places.shape})"


@_rule("special_index", "upper_tri")
def _gather(w: Writer, atom: Any, x: cp.Expression) -> str:
    places = atom.numeric([np.arange(x.size).reshape(x.shape)])
    return gathered(w(x), np.asarray(places, int).reshape(atom.shape))


@_rule("index")
def _slice(w: Writer, atom: Any, x: cp.Expression) -> str:
    if len(atom.key) != x.ndim or any(key.step < 0 for key in atom.key):
        return _gather(w, atom, x)
    return f"{w(x)}[{', '.join(f'{k.start}:{k.stop}:{k.step}' for k in atom.key) or '...'}]"


def _reversed(name: str, rank: int) -> str:
    return name if rank < 2 else f"{name}.permute({tuple(range(rank))[::-1]})"


@_rule("transpose")
def _transpose(w: Writer, atom: Any, x: cp.Expression) -> str:
    if atom.axes is None:
        return _reversed(w(x), x.ndim)
    return f"{w(x)}.permute({tuple(map(int, atom.axes))})"


@_rule("reshape")
def _reshape(w: Writer, atom: Any, x: cp.Expression) -> str:
    if atom.order == "C":
        return w(x)
    return _reversed(f"{_reversed(w(x), x.ndim)}.reshape({shape_of(atom)[::-1]})", atom.ndim)


def shape_of(x: cp.Expression) -> tuple[int, ...]:
    return tuple(map(int, x.shape))


@_rule("Hstack", "Vstack", "Concatenate")
def _join(w: Writer, atom: Any, *parts: cp.Expression) -> str:
    if is_a(atom, "Vstack"):
        axis, shapes = 0, [(1,) * (2 - x.ndim) + shape_of(x) for x in parts]
    else:
        axis = min(atom.ndim - 1, 1) if is_a(atom, "Hstack") else atom.axis
        shapes = [shape_of(x) if x.ndim and axis is not None else (-1,) for x in parts]
    listed = ", ".join(f"{w(x)}.reshape({shape})" for x, shape in zip(parts, shapes))
    return f"torch.cat([{listed}], {axis or 0})"


def _broadcast(w: Writer, atom: Any, args: Sequence[cp.Expression]) -> list[str]:
    """Operands, with numbers only where the tensors among them have the atom's shape without."""
    shapes = [x.shape for x in args if w.operand(x).isidentifier()]
    is_whole = shapes and np.broadcast_shapes(*shapes) == atom.shape
    return [w.operand(x) if is_whole else w(x) for x in args]


@_rule("AddExpression")
def _add(w: Writer, atom: Any, *terms: Any) -> str:
    signs = ["-" if is_a(x, "NegExpression") else "+" for x in terms]
    names = _broadcast(w, atom, [x.args[0] if s == "-" else x for s, x in zip(signs, terms)])
    return " ".join(f"{sign} {name}" for sign, name in zip(signs, names)).removeprefix("+ ")


@_rule("multiply", "DivExpression")
def _scale(w: Writer, atom: Any, *args: cp.Expression) -> str:
    return (" * " if is_a(atom, "multiply") else " / ").join(_broadcast(w, atom, args))


@_rule("MulExpression")
def _product(w: Writer, atom: Any, a: cp.Expression, b: cp.Expression) -> str:
    if not (a.ndim and b.ndim):
        return " * ".join(_broadcast(w, atom, (a, b)))
    name = w.factor if max(a.ndim, b.ndim) <= 2 else w
    return f"{name(a)} @ {name(b)}"


@_rule("convolve", "conv")
def _convolve(w: Writer, atom: Any, kernel: cp.Expression, x: cp.Expression) -> str:
    windows = np.arange(atom.size)[:, None] - np.arange(kernel.size)
    places = np.where((windows >= 0) & (windows < x.size), windows, -1)
    return f"{gathered(w(x), places)} @ {w(kernel)}.reshape(-1)"


def _along(name: str, atom: Any) -> str:
    """With the entries that the atom reduces along the last dimension, in Fortran's order."""
    rank = atom.args[0].ndim
    axes = range(rank) if atom.axis is None else np.atleast_1d(atom.axis) % rank
    order = (*(i for i in range(rank) if i not in axes), *map(int, axes[::-1]))
    moved = name if order == tuple(range(rank)) else f"{name}.permute({order})"
    kept = [shape_of(atom.args[0])[i] for i in order[: rank - len(axes)]]
    return f"{moved}.reshape({(*kept, -1)})"


def _reduced(name: str, atom: Any) -> tuple[str, Any]:
    """A tensor, and the dimensions of it that the atom reduces."""
    if atom.axis is None or not atom.args[0].ndim:
        return f"{name}.reshape(-1)", 0
    return name, tuple(map(int, np.atleast_1d(atom.axis)))


def _reduction(text: str) -> Rule:
    def rule(w: Writer, atom: Any, x: cp.Expression) -> str:
        return text.format(*_reduced(w(x), atom))

    return rule


_RULES |= {
    "Sum": _reduction("{0}.sum({1})"),
    "max": _reduction("{0}.amax({1})"),
    "min": _reduction("{0}.amin({1})"),
    "norm1": _reduction("{0}.abs().sum({1})"),
    "norm_inf": _reduction("torch.linalg.vector_norm({0}, math.inf, {1})"),
    "log_sum_exp": _reduction("{0}.logsumexp({1})"),
    "Prod": lambda w, atom, x: f"{_along(w(x), atom)}.prod(-1)",
}


@_rule("cumsum", "cumprod", "cummax")
def _running(w: Writer, atom: Any, x: cp.Expression) -> str:
    name, axis = (w(x), atom.axis) if x.ndim and atom.axis is not None else _reduced(w(x), atom)
    return f"{name}.{type(atom).__name__}({axis}){'[0]' * is_a(atom, 'cummax')}"


@_rule("Pnorm")
def _norm(w: Writer, atom: Any, x: cp.Expression) -> str:
    (name, dims), p = _reduced(w(x), atom), float(atom.p)
    if p < 1:
        return f"{name}.pow({p}).sum({dims}).pow({1 / p})"
    return f"torch.linalg.vector_norm({name}, {p}, {dims})"


@_rule("GeoMean")
def _geometric_mean(w: Writer, atom: Any, x: cp.Expression) -> str:
    return f"({_along(w(x), atom)}.log() @ {w(cp.Constant(np.array(atom.w, float)))}).exp()"


@_rule("sum_largest", "lambda_sum_largest")
def _largest(w: Writer, atom: Any, x: cp.Expression) -> str:
    """A fraction lies between the two nearest counts."""
    if is_a(atom, "sum_largest"):
        values, length = _along(w(x), atom), x.size // atom.size
    else:
        values, length = f"torch.linalg.eigvalsh({w(x)})", x.shape[-1]
    share, count = math.modf(min(atom.k, length))
    weighted = (1 - share, int(count)), (share, int(count) + 1)
    return " + ".join(f"{a} * {values}.topk({k})[0].sum(-1)" for a, k in weighted if a and k)


@_rule("maximum", "minimum")
def _extreme(w: Writer, atom: Any, *args: cp.Expression) -> str:
    is_max, names = is_a(atom, "maximum"), _broadcast(w, atom, args)
    text, *others = sorted(names, key=lambda name: not name.isidentifier())
    for name in others:
        if name.isidentifier():
            text = f"torch.{'maximum' if is_max else 'minimum'}({text}, {name})"
        elif is_max and name == "0.0":
            text = f"{text}.relu()"
        else:
            text = f"{text}.clamp({'min' if is_max else 'max'}={name})"
    return text


@_rule("Power")
def _power(w: Writer, atom: Any, x: cp.Expression) -> str:
    p = w(atom.p) if atom.p_used is None else float(atom.p_used)
    return f"{w(x)}.{ {2: 'square()', 0.5: 'sqrt()', -1: 'reciprocal()'}.get(p, f'pow({p})') }"  # type: ignore[arg-type]


@_rule("HuberAtom")
def _huber(w: Writer, atom: Any, x: cp.Expression) -> str:
    return f"{w(x)}.square() - ({w(x)}.abs() - {w(atom.M)}).relu().square()"


@_rule("quad_over_lin")
def _sum_of_squares(w: Writer, atom: Any, x: cp.Expression, y: cp.Expression) -> str:
    name, dims = _reduced(w(x), atom)
    return f"{name}.square().sum({dims}) / {w.operand(y)}".removesuffix(" / 1.0")


@_rule("QuadForm")
def _quadratic_form(w: Writer, atom: Any, x: cp.Expression, P: cp.Expression) -> str:
    flat = f"{w(x)}.reshape(-1)"
    if P.ndim < 2:
        return f"{flat}.square() * {w(P)}"
    return f"{flat} @ ({w.factor(P)} @ {flat})"
