"""Each row's events and years at risk, by cell, in both of its states."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxlink.core.counted import States
from jaxlink.core.groups import Groups
from jaxlink.linkage.episodes import Bands, Episodes, episodes
from jaxlink.model.sample import Sample
from jaxlink.runtime.cores import usable_cores

_BLOCK = 2**17  # rows: few enough to stay near the cache, and enough to keep two threads busy
# For some rows, what a year at risk counts as. Each scale has some values, and each row's place
# among them, since there are far fewer edges than episodes.
Places = Mapping[str, tuple[np.ndarray, np.ndarray]]
PerYear = Callable[[np.ndarray, Places], np.ndarray]


class Lexis(NamedTuple):
    """The cells of a table of groups by bands, with the last scale running fastest."""

    groups: Groups
    bands: Bands
    at_entry: Mapping[str, np.ndarray]  # of those scales, and of any that is only cut
    cuts: Bands  # more edges, at which what a year counts as may change

    @property
    def cells(self) -> int:
        return len(self.groups.keys) * int(np.prod([len(e) - 1 for e in self.bands.values()]))


class PersonTime(NamedTuple):
    events: States
    exposure: States
    outside: float  # the share of the years at risk that lie in no band


def person_time(sample: Sample, lexis: Lexis, per_year: PerYear | None = None) -> PersonTime:
    """The sample's response is the time and the event."""
    everyone, as_unlinked = np.arange(sample.rows), sample.records.unlinked_response
    own = _of_state(np.flatnonzero(sample.linked), sample.y, lexis, per_year)
    if as_unlinked is None:
        return PersonTime(States(own[0]), States(own[1]), own[2])
    other = _of_state(everyone, as_unlinked, lexis, per_year)
    return PersonTime(States(own[0], other[0]), States(own[1], other[1]), other[2])


def _of_state(
    rows: np.ndarray, response: list[np.ndarray], lexis: Lexis, per_year: PerYear | None
) -> tuple[sparse.csr_array, sparse.csr_array, float]:
    time, event = response

    def of_block(first: int) -> tuple[sparse.csr_array, sparse.csr_array, float]:
        shape, inside = (min(_BLOCK, len(time) - first), lexis.cells), 0.0
        cell_of_event, exposure = np.full(shape[0], -1), sparse.csr_array(shape)
        own = rows[slice(*np.searchsorted(rows, [first, first + _BLOCK]))]
        for found, cell, places in _in_cells(own, time, lexis):
            years = found.years
            inside += years.sum()
            ends = found.is_last & (event[found.row] == 1)
            cell_of_event[found.row[ends] - first] = cell[ends]
            years = years if per_year is None else years * per_year(found.row, places)
            exposure += _matrix(found.row - first, cell, years, shape)
        ended = np.flatnonzero(cell_of_event >= 0)
        return _matrix(ended, cell_of_event[ended], np.ones(len(ended)), shape), exposure, inside

    with ThreadPoolExecutor(usable_cores()) as pool:
        events, exposure, inside = zip(
            *pool.map(of_block, range(0, len(time), _BLOCK)), strict=True
        )
    outside = 1 - sum(inside) / time[rows].sum() if len(rows) else 0.0
    return sparse.vstack(events, "csr"), sparse.vstack(exposure, "csr"), outside


def _in_cells(
    rows: np.ndarray, time: np.ndarray, lexis: Lexis
) -> Iterator[tuple[Episodes, np.ndarray, Places]]:
    """The episodes within the bands, their cells, and the edge below each on every scale."""
    edges = {
        scale: np.union1d(lexis.bands.get(scale, []), lexis.cuts.get(scale, []))
        for scale in lexis.at_entry
    }
    below = {scale: np.append(-np.inf, own) for scale, own in edges.items()}
    for found in episodes(rows, time, list(lexis.at_entry.values()), list(edges.values())):
        cell, is_inside = lexis.groups.codes[found.row], np.ones(len(found.row), bool)
        places = dict(zip(edges, found.bands, strict=True))
        for scale, own in lexis.bands.items():
            band = (np.searchsorted(own, below[scale], "right") - 1)[places[scale]]
            cell = cell * (len(own) - 1) + band
            is_inside = is_inside & (band >= 0) & (band < len(own) - 1)
        kept = slice(None) if is_inside.all() else is_inside
        values = {scale: (below[scale], places[scale][kept]) for scale in lexis.cuts}
        yield Episodes._make([*(each[kept] for each in found[:4]), []]), cell[kept], values


def _matrix(
    rows: np.ndarray, cells: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """For rows that rise, and so need no sorting."""
    starts = np.zeros(shape[0] + 1, np.int32)
    starts[rows + 1] = 1
    return sparse.csr_array((values, cells.astype(np.int32), starts.cumsum(dtype=np.int32)), shape)
