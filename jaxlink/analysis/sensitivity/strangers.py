"""What each unlinked record would hold if it had been falsely linked."""

from dataclasses import replace

import jax
import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.model.cox import Cox
from jaxlink.model.sample import Sample

_MOST_DRAWS = 1_000_000


def has_follow_up(sample: Sample) -> bool:
    """Whether a link ends a record's time, be that a survival time or its log in an offset."""
    arrays = sample.arrays
    if not sample.link_is_outcome or isinstance(sample.model, Cox):
        return sample.link_is_outcome
    return "offset" in arrays and bool(np.any(arrays["offset"] != arrays["unlinked_offset"]))


def check_per_time(sample: Sample) -> None:
    if not has_follow_up(sample):
        raise JaxlinkError(
            "per_time needs a follow-up that a link ends: give linked, and if_unlinked with a "
            "survival time or the person-time of an offset."
        )


def with_strangers(sample: Sample, *, per_time: bool) -> Sample:
    """Give unlinked records the response of a link in their cell.

    A stranger's date knows nothing of the record, so it falls evenly over the record's follow-up.
    """
    sample = _record_by_record(sample) if "weights" in sample.arrays else sample
    arrays, random = dict(sample.arrays), np.random.default_rng(0)
    order = _by_value(sample)
    source = _drawn_links(sample, order, random)
    if not has_follow_up(sample):
        return replace(sample, arrays=arrays | {"y": arrays["y"][source]})
    elapsed, lot = 1 - random.random((2, sample.rows))[:, np.argsort(order)]

    def kept(length: np.ndarray) -> np.ndarray:
        longest = np.zeros(arrays["cell"].max() + 1)
        np.maximum.at(longest, arrays["cell"], length)
        is_drawn = lot * longest[arrays["cell"]] <= length if per_time else True
        return np.where(is_drawn, source, np.arange(sample.rows))

    if isinstance(sample.model, Cox):
        *entry, time, status = arrays["y"]
        *_, end, status_at_end = arrays["unlinked_response"]
        start, times = entry[0] if entry else 0, np.unique(time)
        source = kept(end - start)
        # Only times that occur, so that strangers' times tie as the links' do.
        drawn = times[np.searchsorted(times, np.minimum(start + elapsed * (time - start), time))]
        is_ended = ~sample.linked & ((time != end) | (status != status_at_end))[source]
        arrays["y"] = [*entry, np.where(is_ended, drawn, time), status[source]]
    else:
        source = kept(np.exp(arrays["unlinked_offset"]))
        is_ended = ~sample.linked & (arrays["offset"] != arrays["unlinked_offset"])[source]
        arrays |= {
            "y": arrays["y"][source],
            "offset": arrays["offset"] + is_ended * np.log(elapsed),
        }
    return replace(sample, arrays=arrays)


def _record_by_record(sample: Sample) -> Sample:
    """One draw for all of a row's records would add noise that the variance does not see."""
    frequency = sample.frequency
    parts = np.ceil(frequency * min(1, _MOST_DRAWS / frequency.sum())).astype(int)
    rows = np.repeat(np.arange(sample.rows), parts)
    place = np.arange(len(rows)) - np.searchsorted(rows, rows)
    arrays = jax.tree.map(lambda each: each[rows] if np.ndim(each) else each, dict(sample.arrays))
    arrays["weights"] = (frequency[rows] + place) // parts[rows]
    return replace(sample, arrays=arrays, positions=sample.positions[rows])


def _by_value(sample: Sample) -> np.ndarray:
    """By cell and then by the rows' own values, so that sorting the file changes nothing."""
    arrays = sample.arrays
    values = [*arrays["x"], *np.atleast_2d(arrays["y"]), arrays.get("offset", 0), sample.weights]
    key = sum(column * np.sqrt(2 + at) for at, column in enumerate(values))
    return np.lexsort([key, arrays["cell"]])


def _drawn_links(sample: Sample, order: np.ndarray, random: np.random.Generator) -> np.ndarray:
    source, linked = np.arange(sample.rows), sample.linked
    for rows in np.split(order, np.cumsum(np.bincount(sample.arrays["cell"]))[:-1]):
        links, others = rows[linked[rows]], rows[~linked[rows]]
        if (total := sample.weights[links].sum()) > 0:
            source[others] = random.choice(links, len(others), p=sample.weights[links] / total)
    return source
