"""What `fit_batch` returns."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxlink.engine.status import Status
from jaxlink.estimand.estimates import reach_of

NO_METHOD = "With no review or error rate, name the method, such as 'naive'."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fits:
    """What `fit_batch` returns. Each array has the data sets as its first axis.

    Attributes:
        params: The coefficients, which are NaN where a fit failed.
        cov: Their covariance.
        status: For each fit, a `Status` that says whether it converged, or why not.
    """

    params: Any
    cov: Any
    status: Any
    degrees: Any = None  # of each coefficient's t
    extremes: tuple["Fits", ...] = ()  # with all unsure answers as false, and as true

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    @property
    def bse(self) -> np.ndarray:
        return self.cov.diagonal(axis1=1, axis2=2) ** 0.5

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """The lower and the upper limits.

        With few clusters, arrays give every coefficient the degrees of freedom of the design. A
        list of tables gives each its own, as `fit` does.
        """
        reach = reach_of(alpha, self.degrees) * self.bse
        lower, upper = self.params - reach, self.params + reach
        for low, high in (each.conf_int(alpha) for each in self.extremes):
            lower, upper = np.minimum(lower, low), np.maximum(upper, high)
        return lower, upper
