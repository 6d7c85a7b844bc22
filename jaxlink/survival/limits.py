"""The times at which curves are given, and their limits."""

from operator import length_hint

import numpy as np

from jaxlink.aliases import Times
from jaxlink.errors import JaxlinkError

_MOST_POINTS = 20_000_000


def given_times(times: Times, curves: int) -> np.ndarray:
    require_room(curves, length_hint(times) if np.iterable(times) else 1)
    try:
        found = np.array(times, float).reshape(-1)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if not len(found) or not np.all(found >= 0):
        raise JaxlinkError(f"times must be numbers of at least 0, not {times!r}.")
    return found


def require_room(curves: int, times: int) -> None:
    if curves * times > _MOST_POINTS:
        raise JaxlinkError(
            f"{times:,} times for each of {curves:,} curves are too many: the limit is "
            f"{_MOST_POINTS:,} in all. Name fewer with times."
        )


def with_limits(found: np.ndarray, z: float | np.ndarray) -> dict[str, np.ndarray]:
    """From log survival and its variance, with limits z errors out on the log of the hazard."""
    hazard, error = np.maximum(-found[0], 0), np.sqrt(found[1])
    reach = z * error
    with np.errstate(all="ignore"):
        factor = np.exp(reach / hazard)
        lower, upper = np.where(
            hazard > reach / 4, hazard * [factor, 1 / factor], [hazard + reach, 0 * hazard]
        )
    survival = np.exp(-hazard)
    return {
        "survival": survival,
        "se": survival * error,
        "lower": np.exp(-lower),
        "upper": np.exp(-upper),
    }


def limits_of(survival: np.ndarray, errors: np.ndarray, z: float | np.ndarray) -> np.ndarray:
    """The lower and the upper ones, from a curve and its standard errors."""
    with np.errstate(all="ignore"):
        found = with_limits(np.array([np.log(survival), (errors / survival) ** 2]), z)
    return np.array([found["lower"], found["upper"]])
