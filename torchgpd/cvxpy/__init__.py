"""`CvxpyLayer`, which takes the place of the one in cvxpylayers. It needs CVXPY."""

from ._layer import CvxpyLayer

__all__ = ["CvxpyLayer"]
