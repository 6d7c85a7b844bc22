"""The share of true links in a set of links, with an interval that holds when it is near 1."""

from typing import NamedTuple

import numpy as np

from jaxlink.model.links import unbiased
from jaxlink.model.sample import Sample


class Precision(NamedTuple):
    links: int
    reviewed: int
    precision: float  # NaN where no review stands for the links
    lower: float
    upper: float


def precision_of(
    sample: Sample, inside: np.ndarray, alpha: float, *, as_chance: bool = False
) -> Precision:
    """Safe and reviewed links count as they are, and the review stands for the rest.

    `as_chance` is for the chance that such a link is true, which even a whole review leaves unsure.
    """
    frequency, accuracy = sample.frequency * inside, sample.arrays.get("reviewer_accuracy")
    seen = np.flatnonzero(sample.reviewed & inside)
    chances = sample.review_prob
    counts, said, weight = frequency[seen], sample.arrays["review"][seen], 1 / chances[seen]
    # A decision that may be wrong settles nothing, even for its own link.
    settles = float(accuracy is None and not as_chance)
    known = frequency @ sample.safe + settles * counts @ said
    unknown = frequency @ ~sample.safe - settles * counts.sum()
    heaviest = 1 / np.nanmin(chances[inside & ~sample.safe], initial=1)
    shares = _share(said, counts, weight, heaviest, settles, alpha) if unknown else np.zeros(3)
    if accuracy is not None:
        shares = np.clip(unbiased(shares, [part[0] for part in accuracy]), 0, 1)
    true = unknown * shares
    if settles:  # Links are whole, which matters where few of the unseen ones can be false.
        true[1:] = np.floor(true[1] + 1e-9), np.ceil(true[2] - 1e-9)
    found = (known + true) / max(frequency.sum(), 1)
    return Precision(int(frequency.sum()), int(counts.sum()), *map(float, found))


def _share(
    said: np.ndarray,
    counts: np.ndarray,
    weight: np.ndarray,
    heaviest: float,
    settles: float,
    alpha: float,
) -> np.ndarray:
    """The weighted share and its limits, which are Clopper and Pearson's if weights are equal.

    Each limit supposes one more review, of the heaviest kind, that went against it. The true and
    false totals are taken as gamma variables, as in Fay and Feuer (1997), so their ratio is an F.
    """
    from scipy.special import fdtri

    def total(values: np.ndarray, more: float = 0) -> tuple[float, float]:
        """Its mean, and twice the shape of a gamma variable with its variance."""
        mean = (counts * (weight - settles)) @ values + more * (heaviest - settles)
        variance = (counts * weight * (weight - settles)) @ values**2
        variance += more * heaviest * (heaviest - settles)
        return mean, 2 * mean**2 / variance if variance else 0

    def lowest(values: np.ndarray) -> float:
        (own, own_df), (other, other_df) = total(values), total(1 - values, more=1)
        if not own:
            return 0
        ratio = own / other * fdtri(own_df, other_df, alpha / 2)
        return ratio / (1 + ratio)

    true, false = total(said)[0], total(1 - said)[0]
    share = true / (true + false) if true + false else np.nan
    return np.array([share, lowest(said), 1 - lowest(1 - said)])


def recall_of(sample: Sample, accepted: np.ndarray, alpha: float) -> tuple[float, float, float]:
    """The share of the true candidate pairs that are accepted, and its limits.

    Those come from the limits of the two totals, combined as for independent errors. Links are
    whole, so each limit gains one, but goes no further than both totals' limits together.
    """
    kept, lost = (
        each.links * np.array(each[2:]) if each.links else np.zeros(3)
        for each in (precision_of(sample, inside, alpha) for inside in (accepted, ~accepted))
    )

    def reach(lost_limit: float, kept_limit: float) -> float:
        """How far these limits move the odds, counted in links lost."""
        scale = kept[0] / kept_limit
        combined = np.hypot(lost_limit - lost[0], lost[0] * (scale - 1))
        return float(min(combined + 1, abs(lost_limit * scale - lost[0])))

    with np.errstate(all="ignore"):
        more, fewer = reach(lost[2], kept[1]), reach(lost[1], kept[2])
        found = kept[0] / (kept[0] + np.maximum(lost[0] + np.array([0, more, -fewer]), 0))
    return float(found[0]), float(found[1]), float(found[2])
