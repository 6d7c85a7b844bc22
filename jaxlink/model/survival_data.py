"""What to say of survival data: too few events, and follow-up that was left out."""

from collections.abc import Iterator

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.model.sample import Sample
from jaxlink.model.separation import MOST_PROGRAM_ROWS, separating_direction

_MOST_REPEATS = 20_000_000


def require_events(sample: Sample) -> None:
    if not sample.y[-1].any():
        raise JaxlinkError(
            f"There are no events in {quoted(sample.response_name)}: the status is 0 in every row "
            "used. Code an event as 1, and a censored time as 0."
        )


def require_room_for_repeats(sample: Sample) -> None:
    if sample.count() - sample.rows > _MOST_REPEATS:
        raise JaxlinkError(
            f"Efron's ties need a row for each link, and weights adds up to {sample.count():,}. "
            "Give ties='breslow', or sampling_weights if these are survey weights."
        )


def notes(sample: Sample, left_out: np.ndarray | None) -> Iterator[str]:
    time, status = sample.y[-2:]
    if sample.strata is not None:
        events = np.bincount(sample.strata, status * sample.frequency)
        if len(bare := np.flatnonzero(events == 0)):
            names = [sample.labels["strata"][code] for code in bare.tolist()]
            yield f"There is no event in {len(bare):,} of the strata: {listed(names)}."
    if left_out is None:
        return
    count, times = sample.count(left_out > 0), time[left_out > 0]
    if not count:
        return
    first, last = f"{times.min():.4g}", f"{times.max():.4g}"
    when = f"time {first}" if first == last else f"times from {first} to {last}"
    yield (
        f"The fit left out {count:,} of the {sample.count(status == 1):,} events, at {when}: too "
        "few links were then at risk to correct. That costs some precision, and adds no bias."
    )


def monotone_likelihood(x: np.ndarray, y: np.ndarray, terms: list[str]) -> tuple[str, str] | None:
    """A term, or a mix of terms, at whose extreme among those at risk every event happens."""
    order = np.argsort(-y[-2], kind="stable")
    x, time, happened = x[order], -y[-2][order], y[-1][order] == 1
    if not happened.any():
        return "There are no events", "review more links that have one."
    last_tied = np.searchsorted(time, time, "right") - 1
    for signed in (x, -x):
        is_extreme = signed >= np.maximum.accumulate(signed)[last_tied]
        if len(found := np.flatnonzero(is_extreme[happened].all(axis=0))):
            return "The likelihood is monotone", (
                f"every event falls to the highest, or every one to the lowest, value of "
                f"{listed([terms[place] for place in found])} among those at risk, as when a level "
                "has no event. No finite hazard ratio exists: drop or merge the term."
            )
    if not 0 < len(leads := _leads(x, -time, happened)) <= MOST_PROGRAM_ROWS:
        return None
    if (direction := separating_direction(leads, np.ones(len(leads), bool), True)) is None:
        return None
    involved = np.array(terms)[np.abs(direction) > 1e-6 * np.abs(direction).max()].tolist()
    return "The likelihood is monotone", (
        f"a mix of {listed(involved, 12)} ranks every event first among those at risk. No finite "
        "hazard ratios exist: drop a term, or use more data."
    )


def _leads(x: np.ndarray, time: np.ndarray, happened: np.ndarray) -> np.ndarray:
    """Each event's lead over the rows up to the next event, and so over all who are at risk."""
    order = np.lexsort((~happened, time))
    x, time, happened = x[order], time[order], happened[order]
    last_event = np.maximum.accumulate(np.where(happened, np.arange(len(x)), -1))[:-1]
    rows = np.flatnonzero(last_event >= 0)
    leads = x[last_event[rows]] - x[rows + 1]
    is_tied = happened[rows + 1] & (time[rows + 1] == time[last_event[rows]])
    return np.vstack([leads, -leads[is_tied]])
