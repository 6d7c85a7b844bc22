"""The share of true links in a set of links, with an interval that holds when it is near 1."""

from typing import NamedTuple

import numpy as np

from jaxlink.linkage.review import unbiased
from jaxlink.model.sample import Sample

# Of a review: about the least that keeps the rule of three for a band that showed no false link.
_SUPPOSED = 0.75


class Tally(NamedTuple):
    """All that some links' precision rests on. Of the rows, it holds the decisions alone."""

    links: float
    known: float  # true links that are safe, or that the review has settled
    unknown: float  # links that the review stands for
    said: np.ndarray
    counts: np.ndarray
    weight: np.ndarray
    heaviest: float
    is_banded: bool  # whether several bands of these links each had a set number of reviews
    settles: float
    accuracy: list[float] | None

    @staticmethod
    def of(sample: Sample, inside: np.ndarray | bool = True, *, as_chance: bool = False) -> "Tally":
        """`as_chance` is for the chance that such a link is true, which no review makes sure."""
        frequency, (decision, _, accuracy) = sample.frequency * inside, sample.review
        seen, chances = np.flatnonzero(sample.reviewed & inside), sample.review_prob
        counts, said = frequency[seen], decision[seen]
        # A decision that may be wrong settles nothing, even for its own link.
        settles = float(accuracy is None and not as_chance)
        # A band that was wholly reviewed, and so settled, leaves no doubt.
        doubtful = frequency * ~sample.safe * (settles * chances < 1)
        return Tally(
            links=frequency.sum(),
            known=frequency @ sample.safe + settles * counts @ said,
            unknown=frequency @ ~sample.safe - settles * counts.sum(),
            said=said,
            counts=counts,
            weight=1 / chances[seen],
            heaviest=1 / np.nanmin(chances[inside & ~sample.safe], initial=1),
            is_banded=_is_banded(chances, doubtful, sample.reviewed),
            settles=settles,
            accuracy=[part[0] for part in accuracy] if accuracy else None,
        )

    @property
    def precision(self) -> float:
        """NaN where no review stands for the links."""
        stands_for = self.counts * (self.weight - self.settles)
        share = stands_for @ self.said / stands_for.sum() if stands_for.any() else np.nan
        return float((self.known + self._true_among_unknown(share)) / (self.links or 1))

    def limits(self, alpha: float) -> np.ndarray:
        true = self._true_among_unknown(_limits_of_share(self, alpha) if self.unknown else 0)
        lower, upper = np.broadcast_to(true, 2)
        # Links are whole, which matters where few of the unseen ones can be false.
        if self.settles:
            lower, upper = np.floor(lower + 1e-9), np.ceil(upper - 1e-9)
        return (self.known + np.array([lower, upper])) / (self.links or 1)

    def _true_among_unknown(self, share_said: float | np.ndarray) -> float | np.ndarray:
        if self.unknown < 1e-9 * self.links:
            return 0
        return self.unknown * np.clip(unbiased(np.asarray(share_said), self.accuracy), 0, 1)


def _is_banded(chances: np.ndarray, links: np.ndarray, reviewed: np.ndarray) -> bool:
    """Whether the links of each chance have just their due of reviews, and at least two."""
    rows = links > 0
    chance, band = np.unique(chances[rows], return_inverse=True)
    sizes, reviews = (np.bincount(band, each[rows]) for each in (links, links * reviewed))
    return len(chance) > 1 and all(reviews >= 2) and np.allclose(reviews, chance * sizes, rtol=1e-3)


def _limits_of_share(tally: Tally, alpha: float) -> np.ndarray:
    """The limits of the weighted share, which are Clopper and Pearson's if weights are equal.

    Each limit supposes one more review, of the heaviest kind, that went against it. The true and
    false totals are taken as gamma variables, as in Fay and Feuer (1997), so their ratio is an F.
    That lets the number of reviews in each band vary, so a banded review has limits of its own.
    """
    from scipy.special import fdtri

    said, counts, weight = tally.said, tally.counts, tally.weight
    heaviest, settles = tally.heaviest, tally.settles

    def total(values: np.ndarray, more: float = 0) -> tuple[float, float]:
        """Its mean, and twice the shape of a gamma variable with its variance."""
        mean = (counts * (weight - settles)) @ values + more * (heaviest - settles)
        variance = (counts * weight * (weight - settles)) @ values**2
        variance += more * heaviest * (heaviest - settles)
        return mean, 2 * mean**2 / variance if variance else 0

    def lowest(values: np.ndarray) -> float:
        if tally.is_banded:
            return _lowest_in_bands(tally, values, alpha)
        (own, own_df), (other, other_df) = total(values), total(1 - values, more=1)
        if not own:
            return 0
        ratio = own / other * fdtri(own_df, other_df, alpha / 2)
        return ratio / (1 + ratio)

    return np.array([lowest(said), 1 - lowest(1 - said)])


def _lowest_in_bands(tally: Tally, values: np.ndarray, alpha: float) -> float:
    """The lower limit of a share, where the review varies only within bands.

    Each band's unseen total has about the cumulants of a beta-binomial, and their sum is taken as
    a shifted gamma. Part of one more review goes against it, in the band where that matters most.
    """
    from scipy.stats import pearson3

    is_open = (tally.weight > tally.settles) & (tally.counts > 0)
    weight, band = np.unique(tally.weight[is_open], return_inverse=True)
    reviews, found = (np.bincount(band, (tally.counts * each)[is_open]) for each in (1, values))
    unseen = reviews * (weight - tally.settles)

    def cumulants(size: np.ndarray) -> np.ndarray:
        share = found / size
        variance = unseen * reviews * weight * share * (1 - share) / (size - 1)
        third = variance * (1 - 2 * share) * (2 * weight - tally.settles)
        return np.array([unseen * share, variance, third])

    plain = cumulants(reviews)
    mean, variance, third = plain.sum(axis=1)[:, None] - plain + cumulants(reviews + _SUPPOSED)
    skew = np.divide(third, variance**1.5, out=np.zeros(len(weight)), where=variance > 0)
    return max((mean + np.sqrt(variance) * pearson3.ppf(alpha / 2, skew)).min(), 0) / unseen.sum()
