"""The base class of all terms, and what the built-in ones share."""

import math
from abc import ABC, abstractmethod
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor, nn

from .._linalg._slopes import Slope

#: A number, a tensor, an `nn.Parameter`, or the name of an input or param.
Setting = float | Tensor | str


class Prox(nn.Module, ABC):
    """A closed convex set or a convex term `h`, known through its proximal map.

    Subclass it and write `prox` in plain torch, for one sample. Derivatives come from autograd.

    Example:
        >>> class ElasticNet(Prox):
        ...     def prox(self, x, step):
        ...         return x.sign() * (x.abs() - step).clamp(min=0) / (1 + step)
    """

    def __new__(cls, *args: object, **kwargs: object) -> "Prox":
        self = super().__new__(cls)
        nn.Module.__init__(self)  # So that a subclass need not know that it is a module.
        return self

    @abstractmethod
    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """Return the `u` that minimises `h(u) + |u - x|^2 / (2 step)`.

        For a set that is the projection, whatever the step. `x` is a vector and `step` a positive
        scalar tensor. Further arguments are filled by name from `inputs` and `params`.
        """


class BuiltIn(Prox):
    """A term whose map takes a whole batch, and whose slope is written out for speed.

    In `_map` and `_slope`, `x` and `step` are `(batch, length)`, or `(batch, repeats, length)` for
    a term that is not separable. `step` has been through `_pool`, and each setting broadcasts
    against `(..., _setting_length(length))`. A slope covers all the repeats, joined.
    """

    #: Whether each entry is mapped alone.
    _separable: ClassVar[bool] = False
    #: Whether the map loses no digits when `x` is far larger than its result.
    _exact: ClassVar[bool] = False
    #: Whether every setting must be zero or more.
    _signed: ClassVar[bool] = True

    def __init__(self, **settings: Setting) -> None:
        super().__init__()
        self._names = tuple(settings)
        for name, value in settings.items():
            where = f"{type(self).__name__}: {name}"
            if isinstance(value, Real):
                if math.isnan(value) or (self._signed and value < 0):
                    kind = "zero or more" if self._signed else "a number"
                    raise ValueError(f"{where} must be {kind}, got {value}")
                setattr(self, name, float(value))
            elif isinstance(value, (nn.Parameter, str)):
                setattr(self, name, value)
            elif isinstance(value, Tensor):
                self.register_buffer(name, value)
            else:
                raise TypeError(
                    f"{where} must be a number, a tensor, or the name of an input or param, "
                    f"got {type(value).__name__}"
                )

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        settings = []
        for name, value in self._settings().items():
            if isinstance(value, str):
                raise TypeError(f"{name}={value!r} has a value only inside a SaddleProblem")
            settings.append(torch.as_tensor(value, dtype=x.dtype, device=x.device))
        return self._map(x, step * torch.ones_like(x), *settings)

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}=tensor{tuple(x.shape)}" if isinstance(x, Tensor) else f"{name}={x!r}"
            for name, x in self._settings().items()
        )

    def _settings(self) -> dict[str, Setting]:
        return {name: getattr(self, name) for name in self._names}

    def _setting_length(self, length: int) -> int:
        """How many entries a setting may have, other than one."""
        return length if self._separable else 1

    def _pool(self, x: Tensor) -> Tensor:
        """Give entries that must share a step the largest of their values."""
        return x if self._separable else x.amax(-1, keepdim=True).expand_as(x)

    def _layout(self, length: int) -> tuple[int, int] | None:
        """The entries that each group of the slope couples, and its eigenvectors, if known."""
        return length, 1

    def _is_void(self, *settings: Tensor) -> Tensor | None:
        """Where the settings leave no convex term or an empty set."""
        return settings[0] < 0 if settings else None

    def _worth(self, x: Tensor, force: Tensor, *settings: Tensor) -> Tensor:
        """Parts that sum to the term's cost at a solution `x`, where the rest has that gradient.

        A set costs nothing, but its zero has the derivative of the least cost in the settings.
        """
        raise NotImplementedError

    @abstractmethod
    def _map(self, x: Tensor, step: Tensor, *settings: Tensor) -> Tensor: ...

    @abstractmethod
    def _slope(self, x: Tensor, step: Tensor, point: Tensor, *settings: Tensor) -> Slope:
        """The slope at `x`, which `_map` took to `point`. At a kink it agrees with autograd."""


def change_of(setting: Tensor) -> Tensor:
    """Zero, with the derivative of the setting wherever that is finite."""
    finite = torch.where(setting.abs() < math.inf, setting, 0.0)
    return finite - finite.detach()
