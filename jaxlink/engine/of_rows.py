"""What a variance needs of the rows' effects on some totals, whether they are dense or sparse."""

from typing import Any, Protocol, Self, runtime_checkable

from jaxlink.engine.factored import Factored

Numbers = Any  # an array: JAX's inside a kernel, and NumPy's on the host


@runtime_checkable
class OfRows(Protocol):
    """A column c for each row. `Factored` holds them for a kernel, and `Sparse` for the host."""

    def times(self, factor: Numbers) -> Self: ...

    def plus(self, other: Any) -> Self: ...

    def combining(self, basis: Factored, coefficients: Numbers) -> Self: ...

    def gram(self, weights: Numbers) -> Numbers: ...

    def against(self, other: Factored, weights: Numbers) -> Numbers: ...

    def gram_of_groups(self, group: Numbers, weights: Numbers) -> Numbers: ...
