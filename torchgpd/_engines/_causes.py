"""Why a sample has no solution, in the user's names. It is found only if the user is to be told."""

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._certificate._conflict import conflicting, crossing, running_off
from .._solution import Status
from ._base import Diagnosis, Outcome
from ._plan import Plan
from ._violation import least_violating


@torch.no_grad()
def note_causes(
    plan: Plan, batch: Batch, outcome: Outcome, v0: Tensor, falls: Tensor, ray: Tensor
) -> None:
    """Where the cost `falls` for ever, it does so along the `ray` of v.

    A ray of w has weight on rows that the conflict can do without. The point of least violation has
    none, so that is solved for.
    """
    findings, structure = plan.findings, batch.structure
    if not plan.is_heard or not len(index := (outcome.status == Status.DIVERGING).nonzero()[:, 0]):
        return
    whole, batch, falls = len(v0), batch.select(index), falls[index]
    void = torch.zeros_like(falls) | batch.primal.is_void() | batch.dual.is_void()
    if len(own := void.nonzero()[:, 0]):
        findings.names[Diagnosis.VOID] += crossing(batch.select(own))
    if structure.m and not plan.quiet and len(own := (~void).nonzero()[:, 0]):
        soft, v, w, proven = least_violating(plan, batch.select(own), v0[index][own])
        falls = falls.index_copy(0, own, falls[own] & ~proven)
        if len(own := (~falls[own]).nonzero()[:, 0]):
            findings.names[Diagnosis.INFEASIBLE] += conflicting(soft.select(own), v[own], w[own])
    if len(own := (falls & ~void).nonzero()[:, 0]):
        findings.names[Diagnosis.UNBOUNDED] += running_off(batch.select(own), ray[index][own])
    causes = torch.where(falls, Diagnosis.UNBOUNDED, Diagnosis.INFEASIBLE)
    for i, cause in zip(index.tolist(), causes.masked_fill(void, Diagnosis.VOID)[:, 0].tolist()):
        findings.diagnoses[i - whole] = cause
