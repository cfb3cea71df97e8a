"""A constrained problem, written as on paper."""

from ._named import Minimization


class ConvexProblem(Minimization):
    r"""The problem of minimising `cost` over named variables, subject to `constraints`.

    Both are plain torch code for one sample, and may have kinks. Every argument is filled by name
    from `variables`, `inputs` and `params`. Either may be an `nn.Module`, which becomes a
    submodule.

    Args:
        cost: A convex function to a scalar. `None` asks for any feasible point.
        constraints: Returns a comparison by `<=`, `>=` or `==`, or a list or dict of them.
            `torch.linalg.eigvalsh(M) >= 0` makes `M` positive semidefinite.
        variables: The shape of each unknown. The layer returns them in this order.
        sets: For some variables, a term of `torchgpd.prox`, which acts on the variable flattened.
        inputs: For each tensor given at a call, the shape of one sample.
        params: Tensors that the problem keeps. An `nn.Parameter` is learnt; any other is a buffer.

    Example:
        >>> problem = ConvexProblem(
        ...     lambda v, x: (v - x).square().sum(),
        ...     lambda v: v.abs().sum() <= 1,
        ...     variables={"v": (3,)},
        ...     inputs={"x": (3,)},
        ... )
        >>> GPDCMLayer(problem)(torch.tensor([1.0, 0.8, -0.7]))
        tensor([ 0.5000,  0.3000, -0.2000])
    """
