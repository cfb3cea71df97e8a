"""Iterative solvers for one symmetric system per sample."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._loop import finished
from ._ops import TINY, dot

Operator = Callable[[Tensor], Tensor]
#: MINRES reads its flags back once in this many steps.
_READ_EVERY = 10
#: A new direction that keeps less than this share of its length is rounding error.
_DEPENDENT = 1e-7


def minres(
    multiply: Operator, b: Tensor, tol: Tensor | float, steps: int, early_exit: bool
) -> tuple[Tensor, Tensor]:
    """Solve a symmetric system of norm near 1, which may be singular (Paige and Saunders, 1975).

    Returns the solution, and as a column whether its least-squares residual came within `tol`.
    """
    size = dot(b, b).sqrt()
    x = q_old = d = d_old = torch.zeros_like(b)
    q, remaining = b / size.clamp(min=TINY), size
    beta = sin = sin_old = torch.zeros_like(size)
    cos = cos_old = torch.ones_like(size)
    done = size == 0
    for k in range(steps):
        if k % _READ_EVERY == 0 and finished(done, early_exit):
            break
        p = torch.addcmul(multiply(q), beta, q_old, value=-1)
        alpha = dot(q, p)
        p = torch.addcmul(p, alpha, q, value=-1)
        beta_next = dot(p, p).sqrt()
        # Rotate the new column of the Lanczos matrix into triangular form.
        far, above = sin_old * beta, cos_old * beta
        near, pivot = cos * above + sin * alpha, cos * alpha - sin * above
        done = done | (torch.hypot(pivot, cos * beta_next) <= tol)  # What is left is out of range.
        length = torch.hypot(pivot, beta_next).clamp(min=TINY)
        cos_old, sin_old, cos, sin = cos, sin, pivot / length, beta_next / length
        d_old, d = d, q.addcmul(near, d, value=-1).addcmul_(far, d_old, value=-1)
        d = d * torch.where(done, 0.0, 1 / length)
        x = torch.addcmul(x, cos * remaining, d)
        remaining = -sin * remaining
        done = done | (remaining.abs() <= tol * size)
        q_old, q, beta = q, p / beta_next.clamp(min=TINY), beta_next
    return x, done


def refine(
    multiply: Operator,
    guess: Operator,
    r: Tensor,
    goal: Tensor,
    done: Tensor,
    steps: int,
    early_exit: bool,
) -> tuple[Tensor, Tensor]:
    """Solve for the residual `r` by generalised conjugate residuals, with a rough inverse `guess`.

    Returns the correction and the residual left. A sample stops once its squared residual is
    within `goal`.
    """
    x, seen = torch.zeros_like(r), list[tuple[Tensor, Tensor]]()
    for _ in range(steps):
        done = done | (dot(r, r) <= goal)
        if finished(done, early_exit):
            break
        d = guess(r)
        image = multiply(d)
        before = dot(image, image)
        for other, other_image in seen:
            share = dot(image, other_image)
            d, image = d - share * other, image - share * other_image
        length = dot(image, image)
        done = done | ~(length > _DEPENDENT**2 * before)
        d, image = (torch.where(done, 0.0, y * length.rsqrt()) for y in (d, image))
        share = dot(r, image)
        x, r = torch.addcmul(x, share, d), r - share * image
        seen.append((d, image))
    return x, r
