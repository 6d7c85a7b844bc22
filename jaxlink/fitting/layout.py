"""One data set as a kernel takes it: collapsed where it is discrete, or sorted, and padded."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxlink.aliases import Selection
from jaxlink.correction.estimator import Estimator
from jaxlink.engine.psi.counts import representatives, row_codes
from jaxlink.model.sample import Sample
from jaxlink.runtime.padding import aligned_empty, fit_length, pad_rows

_MOST_CELLS = 4096


class Layout(NamedTuple):
    taken: Selection  # the data's row behind each of the kernel's
    frequency: np.ndarray  # of each of those
    back: Selection  # the kernel's row for each of the data's


def laid_out(
    sample: Sample, method: Estimator, *, collapse: bool = True
) -> tuple[dict[str, np.ndarray], Layout]:
    """Arrays with rows last, and where those rows came from."""
    arrays = {name: values for name, values in sample.arrays.items() if name != "weights"}
    layout = (_as_cells(sample, arrays) if collapse else None) or _as_rows(sample)
    rows = len(layout.frequency)
    length = fit_length(rows, (method, sample.model, len(sample.terms)))

    def stacked(columns: Sequence[np.ndarray], dtype: type | np.dtype = float) -> np.ndarray:
        matrix = aligned_empty((len(columns), length), dtype)
        for padded, column in zip(matrix, columns, strict=True):
            padded[:rows] = column[layout.taken]
            padded[rows:] = padded[0]
        return matrix

    for name, values in arrays.items():
        if isinstance(values, list):
            arrays[name] = stacked(values)
        elif np.ndim(values):
            arrays[name] = stacked([values], values.dtype)[0]
    arrays["weights"] = pad_rows(layout.frequency, length, fill=0)
    if not sample.link_is_outcome and (order := sample.model.row_order(arrays)) is not None:
        arrays["order"] = order
    if sample.match_design is not None:
        arrays["match_design"] = np.stack([stacked(list(each)) for each in sample.match_design])
    return arrays, layout


def _as_cells(sample: Sample, arrays: Mapping[str, object]) -> Layout | None:
    is_grouped = bool(arrays.keys() & {"cluster", "record"})
    if is_grouped or not sample.model.takes_frequencies or sample.match_design is not None:
        return None
    columns = [leaf for leaf in jax.tree.leaves(arrays) if np.ndim(leaf)]
    if (codes := row_codes(columns, sample.rows, min(sample.rows // 4, _MOST_CELLS))) is None:
        return None
    return Layout(representatives(codes), np.bincount(codes, sample.frequency), codes)


def _as_rows(sample: Sample) -> Layout:
    """In the model's own order if it has one, so that its sums do not jump about in memory."""
    taken, frequency = sample.model.row_order(sample.arrays), sample.frequency
    if sample.weighting.frequency is not None and not sample.model.takes_frequencies:
        taken = np.arange(sample.rows) if taken is None else taken
        taken, frequency = np.repeat(taken, frequency[taken].astype(int)), np.ones(sample.rows)
    if taken is None:
        return Layout(slice(None), frequency, slice(sample.rows))
    back = np.zeros(sample.rows, int)
    back[taken] = np.arange(len(taken))
    return Layout(taken, frequency[taken], back)
