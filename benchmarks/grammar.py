"""Random expressions by the rules of convex composition, each as torch source and as CVXPY source.

A rule is a template for each, or one for both. Its capital letters are drawn in turn, and a digit
makes another draw of the same kind:

    A  an affine vector      C  a convex vector      M  an affine matrix, `k` by 3
    S  a convex scalar       P  a positive vector    Q  an affine matrix, 3 by 3
    D  a vector of data      W  a weight, maybe 0    U  a vector of weights
    G  a matrix of data      I  a vector of indices
"""

import random
import string
from typing import NamedTuple

import numpy as np

Rule = str | tuple[str, str]

AFFINE: list[Rule] = [
    "{G} @ x + {D}",
    "x[{I}] + {D}",
    "x[{I}] - x[{I2}] + {D}",
    ("X.flatten()[{I}] - {D}", "cp.vec(X, 'C')[{I}] - {D}"),
    ("{D} * x[{I}] + X.trace() + {D2}", "cp.multiply({D}, x[{I}]) + cp.trace(X) + {D2}"),
    ("({G} @ x).cumsum(0) / 2 + {D}", "cp.cumsum({G} @ x) / 2 + {D}"),
    "{G} @ x - p[0] + {D}",
]
MATRIX: list[Rule] = [
    ("torch.stack([{A}, {A2}, {A3}], 1)", "cp.vstack([{A}, {A2}, {A3}]).T"),
    ("{A}[:, None] - X[1]", "cp.outer({A}, np.ones(3)) - cp.outer(np.ones({k}), X[1])"),
]
CONVEX: list[Rule] = [
    ("{A}.abs()", "cp.abs({A})"),
    ("{C}.relu()", "cp.pos({C})"),
    ("({C} - 1).clamp(min=0)", "cp.pos({C} - 1)"),
    ("torch.maximum({C}, {C2})", "cp.maximum({C}, {C2})"),
    ("torch.maximum({A}.abs(), {A2}.abs())", "cp.maximum(cp.abs({A}), cp.abs({A2}))"),
    ("torch.where({C} > {D}, {C}, {D})", "cp.maximum({C}, {D})"),
    ("F.leaky_relu({C}, 0.3)", "cp.maximum({C}, 0.3 * {C})"),
    ("0.2 * {A}.relu() + 0.9 * (-{A}).relu()", "0.2 * cp.pos({A}) + 0.9 * cp.neg({A})"),
    ("{A} ** 2", "cp.square({A})"),
    ("{C}.relu().square() / 3", "cp.square(cp.pos({C})) / 3"),
    ("{A}.abs() ** 1.5", "cp.abs({A}) ** 1.5"),
    ("({A} / 3).exp()", "cp.exp({A} / 3)"),
    ("F.softplus({C}, threshold=60)", "cp.logistic({C})"),
    ("-F.logsigmoid({A})", "cp.logistic(-{A})"),
    ("F.smooth_l1_loss({A}, {D}, reduction='none')", "cp.huber({A} - {D}) / 2"),
    ("({A} ** 2 + 1).sqrt()", "cp.norm(cp.vstack([{A}, np.ones({k})]), axis=0)"),
    ("{M}.norm(dim=1)", "cp.norm({M}, axis=1)"),
    (
        "{M}.square().sum(1).clamp(min=1e-4).sqrt()",
        "cp.maximum(cp.norm({M}, axis=1), 1e-2)",
    ),
    ("{M}.abs().amax(1)", "cp.max(cp.abs({M}), axis=1)"),
    ("{M}.logsumexp(1)", "cp.log_sum_exp({M}, axis=1)"),
    (
        "({M} - {M}.max().detach()).exp().sum(1).log() + {M}.max().detach()",
        "cp.log_sum_exp({M}, axis=1)",
    ),
    ("{U} * {C}", "cp.multiply({U}, {C})"),
    "{W} * {C} + {C2}",
    "{A} + {S}",
    ("{C}.cummax(0).values", "cp.cummax({C})"),
    ("-{P}.clamp(min=1e-8).log()", "-cp.log({P})"),
    ("-{P}.clamp(min=1e-12).sqrt()", "-cp.sqrt({P})"),
    ("0.1 / {P}.clamp_min(1e-6)", "0.1 * cp.inv_pos({P})"),
    ("{P} * {P}.clamp(min=1e-10).log()", "-cp.entr({P})"),
]
SCALAR: list[Rule] = [
    ("{C}.sum()", "cp.sum({C})"),
    ("{C}.mean()", "cp.mean({C})"),
    "{U} @ {C}",
    ("{C}.max()", "cp.max({C})"),
    ("({C}.sum() - 1).relu()", "cp.pos(cp.sum({C}) - 1)"),
    ("torch.maximum({S}, {S2})", "cp.maximum({S}, {S2})"),
    ("{C}.topk(2).values.sum()", "cp.sum_largest(cp.hstack([{C}, -50]), 2)"),
    ("{C}.logsumexp(0)", "cp.log_sum_exp({C})"),
    ("{A}.norm()", "cp.norm({A})"),
    ("{A}.norm(1)", "cp.norm1({A})"),
    ("{A}.norm(3)", "cp.pnorm({A}, 3)"),
    ("{C}.relu().norm()", "cp.norm(cp.pos({C}))"),
    ("torch.linalg.eigvalsh({Q} + {Q}.T)[-1]", "cp.lambda_max({Q} + {Q}.T)"),
    ("torch.linalg.matrix_norm({Q}, 2)", "cp.sigma_max({Q})"),
    ("torch.linalg.matrix_norm({Q}, 'nuc')", "cp.normNuc({Q})"),
]


class Source(NamedTuple):
    torch: str
    cvxpy: str


class Grammar:
    """Its variables are `x`, a vector of `n` entries; `X`, 3 by 3; and `p`, 3 positive ones."""

    def __init__(self, seed: int, batch: int) -> None:
        self.random, self.numbers = random.Random(seed), np.random.default_rng(seed)
        self.batch, self.n = batch, self.random.choice([2, 3, 5, 8, 20, 40])
        #: The data by name, and the names of those that have a batch and of the weights.
        self.data: dict[str, np.ndarray] = {}
        self.batched: set[str] = set()
        self.weights: set[str] = set()

    def expand(self, rule: Rule, k: int = 3, depth: int = 2, **given: Source) -> Source:
        """Its vectors have `k` entries, and its convex parts nest up to that `depth`."""
        pair = (rule, rule) if isinstance(rule, str) else rule
        parts = given | {"k": Source(str(k), str(k))}
        for _, name, _, _ in string.Formatter().parse(pair[0]):
            if name and name not in parts:
                parts[name] = self._draw(name[0], k, depth)
        filled = (x.format(**{n: y[i] for n, y in parts.items()}) for i, x in enumerate(pair))
        return Source(*(f"({x})" for x in filled))

    def datum(self, values: np.ndarray, batched: bool | None = None) -> Source:
        """`values` has a batch, of which only the first is kept if the datum is to be shared."""
        name = f"d{len(self.data)}"
        if self.random.random() < 0.5 if batched is None else batched:
            self.batched.add(name)
        if values.dtype.kind == "f":  # The same numbers serve a call in float32.
            values = values.astype(np.float32).astype(np.float64)
        self.data[name] = values if name in self.batched else values[0]
        return Source(name, name)

    def normal(self, *shape: int, scale: float = 1.0, batched: bool | None = None) -> Source:
        return self.datum(scale * self.numbers.standard_normal((self.batch, *shape)), batched)

    def _draw(self, kind: str, k: int, depth: int) -> Source:
        choice, size = self.random.choice, (self.batch, k)
        if kind in "WU":
            weights = self.numbers.uniform(0.1, 2, size if kind == "U" else self.batch)
            name = self.datum(weights * (self.numbers.random(weights.shape) > 0.2))
            self.weights.add(name.torch)
            return name
        if kind in "DG":
            return self.normal(k) if kind == "D" else self.normal(k, self.n, scale=self.n**-0.5)
        if kind == "I":
            return self.datum(self.numbers.integers(0, min(self.n, 9), size), False)
        if kind == "P":
            index = self.datum(self.numbers.integers(0, 3, size), False)
            return self.expand("p[{index}]", index=index)
        if kind == "Q":
            return self.expand("X + {shift}", shift=self.normal(3, 3))
        if kind == "A" or (kind == "C" and depth <= 0):
            return self.expand(choice(AFFINE), k)
        if kind == "M":
            return self.expand(choice(MATRIX), k)
        if kind == "C":
            return self.expand(choice(CONVEX), k, depth - 1)
        rules = SCALAR if depth > 0 else [x for x in SCALAR if "{S" not in x[0]]
        return self.expand(choice(rules), choice([2, 3, 6]), depth - 1)
