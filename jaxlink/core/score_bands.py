"""Bands of the linker's score."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral
from operator import length_hint
from typing import NamedTuple

import numpy as np

from jaxlink.errors import JaxlinkError, require_count

_MOST_BANDS = 1000


class Banding(NamedTuple):
    codes: np.ndarray  # from 0, for the lowest scores
    names: list[str]


def banded(score: np.ndarray, bands: int | Sequence[float], worth: np.ndarray) -> Banding:
    """`bands` are the cuts, or how many bands there are, each with about the same total worth."""
    if isinstance(bands, Integral):
        require_count(bands, "bands", least=1)
        _require_few(int(bands), "bands")
        cuts = round_cuts(score, np.linspace(0, 1, int(bands) + 1)[1:-1], worth)
    else:
        cuts = given_cuts(bands, "bands")
    edges = [f"{cut:.10g}" for cut in cuts]
    between = [f"{low} to under {high}" for low, high in pairwise(edges)]
    names = [f"under {edges[0]}", *between, f"{edges[-1]} or more"] if edges else ["all"]
    present, codes = np.unique(np.digitize(score, cuts), return_inverse=True)
    return Banding(codes, [names[code] for code in present])


def given_cuts(values: float | Sequence[float], name: str) -> np.ndarray:
    _require_few(length_hint(values) if np.iterable(values) else 1, name)
    try:
        cuts = np.array(values, float).reshape(-1)
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    if not (np.isfinite(cuts).all() and np.all(np.diff(cuts) > 0)):
        raise JaxlinkError(f"{name} must be scores that rise, not {values!r}.")
    return cuts


def _require_few(count: int, name: str) -> None:
    if count > _MOST_BANDS:
        raise JaxlinkError(f"{count:,} {name} are too many: the limit is {_MOST_BANDS:,}.")


def round_cuts(score: np.ndarray, shares: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Scores below which these shares of the worth lie, in as few digits as part them so."""
    order = np.argsort(score, kind="stable")
    ranked, below = score[order], np.cumsum(worth[order]) / worth.sum()
    cuts = []
    for share in shares:
        ends = np.searchsorted(below, [share - _slack(share), share, share + _slack(share)])
        low, cut, high = ranked[np.minimum(ends, len(ranked) - 1)]
        if cut <= ranked[0]:  # With a score in a few steps, the lowest step is a band of its own.
            low = cut = high = np.min(ranked, where=ranked > cut, initial=np.inf)
        if not np.isfinite(cut):
            continue
        # Between two steps any cut does the same. Sums of weights may differ in their last bits.
        floor = np.max(ranked, where=ranked < low - 1e-9 * abs(low), initial=ranked[0])
        rounded = (float(f"{cut:.{digits}g}") for digits in range(1, 18))
        cuts.append(next((each for each in rounded if floor < each <= high), np.inf))
    places, firsts = np.unique(np.searchsorted(ranked, cuts), return_index=True)
    return np.array(cuts)[firsts][(places > 0) & (places < len(ranked))]


def _slack(share: float) -> float:
    return min(share, 1 - share) / 10
