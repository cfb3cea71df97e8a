"""A constrained problem that need not be convex."""

from ._named import Minimization


class NonlinearProblem(Minimization):
    r"""The problem of finding a local minimum of `cost`, subject to `constraints`.

    It is written like a `ConvexProblem`, and promises no convexity. Equalities may be nonlinear,
    and the functions may be networks. Which local minimum is found depends on the layer's `start`,
    and the gradient is that of this minimum.

    Args:
        cost: A function to a scalar. `None` asks for any feasible point.
        constraints: Returns a comparison by `<=`, `>=` or `==`, or a list or dict of them.
        variables: The shape of each unknown. The layer returns them in this order.
        sets: For some variables, a built-in term of `torchgpd.prox`.
        inputs: For each tensor given at a call, the shape of one sample.
        params: Tensors that the problem keeps. An `nn.Parameter` is learnt; any other is a buffer.

    Example:
        >>> problem = NonlinearProblem(
        ...     lambda v, x: (v - x).square().sum(),
        ...     lambda v: v @ v == 1,
        ...     variables={"v": (2,)},
        ...     inputs={"x": (2,)},
        ... )
        >>> GPDCMLayer(problem)(torch.tensor([0.3, 0.4]))
        tensor([0.6000, 0.8000])
    """

    _convex = False
