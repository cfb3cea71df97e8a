"""CVXPY's cones, as comparisons of atoms."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD
from cvxpy.reductions.cone2cone import approx

from ._atoms import is_a


def as_comparisons(cone: Any) -> list[cp.Constraint]:
    """Or as other cones that are nearer to that."""
    args = cone.args
    if is_a(cone, "Zero", "NonNeg", "NonPos"):
        x = args[0]
        return [x == 0 if is_a(cone, "Zero") else x >= 0 if is_a(cone, "NonNeg") else x <= 0]
    if is_a(cone, "SOC"):
        return [cp.norm(_columns(args[1], cone.axis), 2, axis=0) <= _flat(args[0])]
    if is_a(cone, "RSOC"):
        t, u, X = _flat(args[0]), _flat(args[1]), _columns(args[2], cone.axis)
        return [cp.SOC(t + u, cp.vstack([math.sqrt(2) * X, cp.reshape(t - u, (1, t.size), "F")]))]
    if is_a(cone, "ExpCone"):  # Unlike y exp(x / y) <= z, this cannot overflow.
        return [args[0] + cp.rel_entr(args[1], args[2]) <= 0]
    if is_a(cone, "PowCone3D", "PowConeND"):
        return _power_cones(cone)
    if is_a(cone, "SvecPSD"):
        return [PSD(_from_triangles(args[0], cone.cone_sizes()[0]))]
    if is_a(cone, "RelEntrConeQuad", "OpRelEntrConeQuad"):
        first, rest = getattr(approx, f"{type(cone).__name__}_canon")(cone, args)
        return [first, *rest]
    raise ValueError(f"CvxpyLayer cannot translate the constraint {type(cone).__name__}, in {cone}")


def _flat(x: cp.Expression) -> cp.Expression:
    return x if x.ndim == 1 else cp.vec(x, "F")


def _columns(X: cp.Expression, axis: int) -> cp.Expression:
    """One for each cone."""
    return cp.reshape(X, (X.size, 1), "F") if X.ndim < 2 else X.T if axis else X


def _power_cones(cone: Any) -> list[cp.Constraint]:
    """Those with the same exponents make one geometric mean."""
    if cone.alpha.parameters():
        raise ValueError(f"CvxpyLayer cannot translate a parameter as the exponent of {cone}")
    W: cp.Expression
    exponents: Any
    if is_a(cone, "PowCone3D"):
        W, alpha = cp.vstack([_flat(x) for x in cone.args[:2]]), np.ravel(cone.alpha.value, "F")
        exponents = np.stack([alpha, 1 - alpha])
    else:
        W, exponents = _columns(cone.args[0], cone.axis), _columns(cone.alpha, cone.axis).value
    z, (kinds, kind_of) = _flat(cone.args[-1]), np.unique(exponents, return_inverse=True, axis=1)
    rows = []
    for k, weights in enumerate(kinds.T):
        own = np.flatnonzero(kind_of == k)
        mean = cp.geo_mean(W[:, own], weights, approx=False, axis=0)
        rows += [z[own] <= mean, -z[own] <= mean]
    return rows


def _from_triangles(x: cp.Expression, side: int) -> cp.Expression:
    """Clarabel packs upper triangles column by column, and scales what is off the diagonal."""
    places, (rows, columns) = np.zeros((side, side), int), np.tril_indices(side)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    places = places + np.arange(0, x.size, len(rows))[:, None, None]
    weights = np.where(np.eye(side), 1, 1 / math.sqrt(2))
    return cp.multiply(np.broadcast_to(weights, places.shape), _flat(x)[places])
