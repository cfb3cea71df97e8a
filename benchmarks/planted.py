"""Count the wrong verdicts on problems whose solutions and gradients are known.

A point `p` and a term's proximal map `P` give a solution `P(p)` with the subgradient `p - P(p)`.
The cost and the rows are built around such a pair on each side, so the truth is exact even for
data in float32. The maps here share no code with the package.
"""

import argparse
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgpd import ConvergenceWarning, GPDCMLayer, SaddleProblem, Status, prox

N, F64 = 9, torch.float64
#: Errors past these are wrong: in the solution, whose entries are near 1, and in the gradient.
LIMITS = {torch.float64: (1e-6, 1e-4), torch.float32: (1e-4, 1e-3)}
#: An offset adds this share of itself to the first.
OFFSET_ERROR = {torch.float64: 1e-10, torch.float32: 1e-6}


def _simplex(p: Tensor, total: Tensor) -> Tensor:
    ranks = torch.arange(1, len(p) + 1)
    return (p - ((p.sort(descending=True).values.cumsum(0) - total) / ranks).max()).relu()


def _cone(p: Tensor, _: Tensor) -> Tensor:
    height, norm = p[0], p[1:].norm()
    edge = (height + norm).relu() / 2 * torch.cat([torch.ones_like(p[:1]), p[1:] / norm])
    return torch.where(norm <= height, p, edge)


def _definite(p: Tensor, _: Tensor) -> Tensor:
    order = round(len(p) ** 0.5)
    values, vectors = torch.linalg.eigh((p.view(order, order) + p.view(order, order).T) / 2)
    return (vectors * values.relu() @ vectors.T).flatten()


def _groups(p: Tensor, weight: Tensor) -> Tensor:
    groups = p.view(-1, 3)
    return (groups * (1 - weight / groups.norm(dim=1, keepdim=True)).relu()).flatten()


@dataclass(frozen=True)
class Term:
    make: Callable[[str, str], prox.Prox]
    #: The proximal map with a step of 1, given the setting.
    map: Callable[[Tensor, Tensor], Tensor]
    entrywise: bool = False
    #: Whether the setting is a weight, as opposed to a length.
    weighs: bool = False
    #: The entry of `p` at which an entry of the map has a kink, as a multiple of the setting.
    kink: float | None = None
    #: Whether a very negative entry of `p` leaves the solution near 1.
    masks: bool = False


TERMS = {
    "free": Term(lambda low, s: prox.Free(), lambda p, s: p, True),
    "nonnegative": Term(
        lambda low, s: prox.NonNegative(), lambda p, s: p.relu(), True, False, 0, True
    ),
    "box": Term(prox.Box, lambda p, s: p.clamp(-s, s), True, False, 1, True),
    "l1": Term(lambda low, s: prox.L1(s), lambda p, s: p - p.clamp(-s, s), True, True, 1),
    "simplex": Term(lambda low, s: prox.Simplex(s), _simplex, masks=True),
    "ball": Term(lambda low, s: prox.L2Ball(s), lambda p, s: p * (s / p.norm()).clamp(max=1)),
    "cone": Term(lambda low, s: prox.SecondOrderCone(), _cone),
    "semidefinite": Term(lambda low, s: prox.Semidefinite(), _definite),
    "groups": Term(lambda low, s: prox.GroupL2(s, 3), _groups, weighs=True),
}
HARDSHIPS = (
    "plain",
    "units",
    "mixed units",
    "masks",
    "offsets",
    "weak",
    "condition",
    "rows",
    "all",
)


@dataclass(frozen=True)
class Case:
    primal: str
    dual: str
    hardship: str
    dtype: torch.dtype
    #: "quadratic", "curved" with exponentials in the cost and in any inequalities, or "linear".
    kind: str


def cases() -> Iterator[Case]:
    sides = [(name, "nonnegative") for name in TERMS] + [("free", name) for name in TERMS]
    for (primal, dual), hardship, dtype in itertools.product(
        dict.fromkeys(sides), HARDSHIPS, LIMITS
    ):
        linear = (primal, dual) == ("free", "nonnegative")
        for kind in ("quadratic", "curved", *["linear"] * linear):
            yield Case(primal, dual, hardship, dtype, kind)


def draw(case: Case, count: int, rows: float) -> dict[str, Tensor]:
    primal, dual, linear = TERMS[case.primal], TERMS[case.dual], case.kind == "linear"
    m = 2 * N if linear else N if case.primal == "free" else 3

    def has(hardship: str) -> bool:
        return case.hardship in (hardship, "all")

    def decades(low: float, high: float, length: int = 1) -> Tensor:
        return 10 ** torch.empty(count, length, dtype=F64).uniform_(low, high)

    def matrix(rows: int, condition: Tensor) -> Tensor:
        U, S, Vt = torch.linalg.svd(torch.randn(count, rows, N, dtype=F64), full_matrices=False)
        return U * (condition ** -torch.linspace(0, 1, S.shape[1], dtype=F64))[:, None] @ Vt

    def points(term: Term, length: int) -> Tensor:
        p = 1.5 * torch.randn(count, length, dtype=F64)
        if linear and length == m:  # A vertex.
            p = (p.abs() + 0.1) * (1 - 2 * (torch.arange(m) >= N))
        if has("masks") and term.masks:
            masked = (torch.rand(count, length) < 0.6) & (torch.arange(length) > 0)
            p = torch.where(masked & ((p < 0) | (not linear)), -decades(6, 12), p)
        if has("weak") and term.kink is not None:
            gap = decades(-6, -3) if case.dtype == F64 else decades(-4, -2)
            p[:, :2] = term.kink + gap * p[:, :2].sign()
        return p

    def units(term: Term, length: int) -> Tensor:
        if has("mixed units") and term.entrywise:
            return decades(-4, 4) * decades(-3, 3, length)
        scaled = has("units") or has("mixed units")
        return (decades(-7, 7) if scaled else decades(0, 0)).expand(-1, length)

    u, r = units(primal, N), units(dual, m)
    cost = decades(-7, 7) if has("units") else decades(0, 0)
    shifts = case.hardship == "offsets" and case.primal in ("free", "box")
    # A whole number, so that the bounds around it are exact.
    offset = u * (decades(2, 6 if case.dtype == F64 else 3).round() if shifts else 0)
    data = {
        "p": points(primal, N),
        "q": points(dual, m),
        "R": matrix(N, decades(0, 3 if has("condition") else 0.5)) * (not linear),
        "B": matrix(m, decades(0, rows if case.hardship == "rows" else 0.5)),
        "u": u,
        "r": r,
        "cost": cost,
        "offset": offset,
        "tilt": torch.zeros(count, N),
        "shift": torch.zeros(count, m),
    }
    for side, term, length, centre in (("v", primal, u, offset), ("w", dual, cost / r, 0 * r)):
        setting = cost / length if term.weighs else length
        if not term.entrywise:
            setting, centre = setting[:, :1], centre[:, :1]
        data |= {f"{side}_low": centre - setting, f"{side}_setting": centre + setting}
    return {name: x.to(case.dtype) for name, x in data.items()}


def judge(case: Case, count: int, seed: int, rows: float = 3, **options: object) -> Counter:
    torch.manual_seed(seed)
    primal, dual, data = TERMS[case.primal], TERMS[case.dual], draw(case, count, rows)
    curved = case.kind == "curved"
    bent = curved and case.dual in ("nonnegative", "simplex")

    def pair(term: Term, p: Tensor, setting: Tensor, length: Tensor, cost: Tensor) -> Tensor:
        length = length if term.entrywise else length[:1]
        setting = setting * length / cost if term.weighs else setting / length
        return term.map(p, setting if term.entrywise else setting[0])

    def v_star(p: Tensor, v_setting: Tensor, u: Tensor, offset: Tensor, cost: Tensor) -> Tensor:
        return pair(primal, p, v_setting - (offset if primal.entrywise else 0), u, cost)

    def w_star(q: Tensor, w_setting: Tensor, r: Tensor, cost: Tensor) -> Tensor:
        return pair(dual, q, w_setting, cost / r, cost)

    def f(v: Tensor, **d: Tensor) -> Tensor:
        a = v_star(d["p"], d["v_setting"], d["u"], d["offset"], d["cost"])
        y, x = w_star(d["q"], d["w_setting"], d["r"], d["cost"]), (v - d["offset"]) / d["u"]
        gap = d["R"] @ (x - a)
        bowl = (gap.exp() - gap + gap**2 / 4) / 1.5 if curved else gap**2 / 2
        return d["cost"][0] * (bowl.sum() + (d["tilt"] - y @ d["B"] - d["p"] + a) @ x)

    def phi(v: Tensor, **d: Tensor) -> Tensor:
        a = v_star(d["p"], d["v_setting"], d["u"], d["offset"], d["cost"])
        y = w_star(d["q"], d["w_setting"], d["r"], d["cost"])
        rows = d["B"] @ ((v - d["offset"]) / d["u"]) - d["B"] @ a
        return d["r"] * ((rows.exp() - 1 if bent else rows) + (d["q"] - y) + d["shift"])

    def named(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def call(  # type: ignore[no-untyped-def]
            v, p, q, R, B, u, r, cost, offset, tilt, shift, v_setting, w_setting
        ):
            given = dict(p=p, q=q, R=R, B=B, u=u, r=r, cost=cost, offset=offset, tilt=tilt)
            return function(v, shift=shift, v_setting=v_setting, w_setting=w_setting, **given)

        return call

    problem = SaddleProblem(
        named(phi),
        N,
        f=named(f),
        primal=primal.make("v_low", "v_setting"),
        dual=dual.make("w_low", "w_setting"),
        inputs={name: x.shape[1:] for name, x in data.items()},
    )
    d = {name: x.double() for name, x in data.items()}
    leaves = [data[name].requires_grad_() for name in ("tilt", "shift")]
    cotangent = torch.randn(count, N, dtype=F64)
    start = (data["offset"], None) if curved else None  # From afar, the exponentials overflow.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        solution = GPDCMLayer(problem, **options).solve(**data, start=start)  # type: ignore[arg-type]
        found = (solution.v - d["offset"].detach()) / d["u"].detach()
        gradient = torch.cat(torch.autograd.grad(found, leaves, cotangent), -1)

    v_args = [d[name] for name in ("p", "v_setting", "u", "offset", "cost")]
    w_args = [d[name] for name in ("q", "w_setting", "r", "cost")]
    a, y = torch.vmap(v_star)(*v_args), torch.vmap(w_star)(*w_args)
    Dv = torch.vmap(torch.func.jacrev(v_star))(*v_args)
    Dw = torch.vmap(torch.func.jacrev(w_star))(*w_args)
    H = d["R"].mT @ d["R"] + bent * d["B"].mT @ (y[..., None] * d["B"])
    truth, exists = _gradient(H, d["B"], Dv, Dw, cotangent)

    rounding = OFFSET_ERROR[case.dtype] * (d["offset"] / d["u"]).abs().amax(-1)
    value_limit, gradient_limit = LIMITS[case.dtype]
    wrong_value = ~((found - a).abs().amax(-1) <= value_limit + rounding)
    miss = (gradient - truth).norm(dim=-1) / (truth.norm(dim=-1) + 1)
    converged = solution.converged
    return Counter(
        {
            "problems": count,
            "converged": int(converged.sum()),
            "wrong value": int((converged & wrong_value).sum()),
            "gradients": int((converged & exists).sum()),
            "wrong gradient": int((converged & exists & ~(miss <= gradient_limit)).sum()),
            "diverging": int((solution.status == Status.DIVERGING).sum()),
            "steps": int(solution.iterations.sum()),
            "doubted batches": sum("unreliable" in str(x.message) for x in caught),
        }
    )


def _gradient(
    H: Tensor, B: Tensor, Dv: Tensor, Dw: Tensor, cotangent: Tensor
) -> tuple[Tensor, Tensor]:
    """Of `cotangent'v` for the tilt and the shift, and whether the active rows are independent."""
    Iv, Iw = torch.eye(N), torch.eye(B.shape[1])
    top, bottom = torch.cat([Iv - Dv + Dv @ H, Dv @ B.mT], -1), torch.cat([-Dw @ B, Iw - Dw], -1)
    U, S, Vt = torch.linalg.svd(torch.cat([top, bottom], -2))
    x = U @ (Vt[..., :N] @ cotangent[..., None] / S[..., None])
    return torch.cat([-Dv.mT @ x[:, :N], Dw.mT @ x[:, N:]], 1)[..., 0], S[:, -1] > 1e-10 * S[:, 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=180, help="problems for each case")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--rows", type=float, default=3, help="decades of the condition number of J"
    )
    parser.add_argument("--only", nargs="+", default=[], help="words that a case must have")
    parser.add_argument("--engine", choices=("compiled", "torch"), default="compiled")
    args = parser.parse_args()
    totals: dict[str, Counter] = {}
    for number, case in enumerate(cases()):
        if all(word in str(case) for word in args.only):
            tally = judge(
                case, args.count, 10_000 * args.seed + number, args.rows, engine=args.engine
            )
            for key in (case.hardship, str(case.dtype), "total"):
                totals.setdefault(key, Counter()).update(tally)
            faults = tally["wrong value"] + tally["wrong gradient"] + tally["diverging"]
            if faults or tally["converged"] < 0.95 * args.count:
                print(*vars(case).values(), dict(+tally), flush=True)
    print_totals(totals)


def print_totals(totals: dict[str, Counter]) -> None:
    columns = list(totals["total"])
    print(f"\n| Cases | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for key, tally in totals.items():
        print(f"| {key} | {' | '.join(str(tally[name]) for name in columns)} |")


if __name__ == "__main__":
    main()
