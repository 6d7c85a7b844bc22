"""A regression on a cohort's episodes.

The review is of links, and a person has several episodes. So the links are counted first. Each
episode of each state then counts as its state does. Its effects go back to its link.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from jaxlink.analysis.totals import corrected, prepared_for_totals
from jaxlink.correction.baselines import Naive
from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.engine.roots import find_root
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.estimand.estimates import Quantities
from jaxlink.estimand.regression.fit import Fit
from jaxlink.estimand.result import Facts
from jaxlink.fitting import describe, kernel
from jaxlink.fitting.checks.support import thin_support
from jaxlink.fitting.counted import Counted, States
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import Request, read_request
from jaxlink.inputs import INPUTS, LINKAGE_INPUTS, RATE_INPUTS
from jaxlink.linkage.described import Described
from jaxlink.linkage.episodes import added_by_split, kept_to, needed_columns, split_table
from jaxlink.linkage.follow_up import OF_STATES
from jaxlink.model.counts import RowCounts
from jaxlink.model.cox import STATUS, TIME, Cox
from jaxlink.model.links import Links

_MOST_COVARIATES = 20


@dataclass(frozen=True, eq=False, repr=False)
class SplitFit(Fit):
    """Its rows are episodes, and what it says of the linkage is of the links."""

    _of_links: Quantities = field(kw_only=True)  # the same estimates
    _reviewed: int = 0
    _false_link_rate: float | None = None

    @property
    def reviewed(self) -> int:
        return self._reviewed

    @property
    def false_link_rate(self) -> float | None:
        return self._false_link_rate

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys([*self._of_links.notes, *self._prepared.notes]))

    @cached_property
    def naive(self) -> Fit:
        naive = self._of_links.naive
        if naive is self._of_links:
            return self
        outcome = Outcome(naive.values.to_numpy(), naive.cov)
        prepared = self._prepared._replace(method=Naive())
        of_links = replace(naive, facts=self._of_links.facts)
        return replace(self, warnings=[], _prepared=prepared, _outcome=outcome, _of_links=of_links)

    def _about(self) -> Facts:
        return [("Formula", self.formula), *self._of_links.facts, ("Episodes", f"{self.nobs:,}")]

    def _in_words(self) -> str:
        return self._of_links.in_words

    def predict_survival(self, *_: object, **__: object) -> pd.DataFrame:
        raise JaxlinkError("A curve needs covariates that stay fixed: fit the cohort before split.")

    def proportional_hazards_test(self, transform: str = "km") -> pd.DataFrame:
        raise JaxlinkError("Test the cohort before split, or cross a term with time_band here.")


class _Episodes(NamedTuple):
    prepared: Prepared
    row: np.ndarray  # of the links' sample
    is_linked: np.ndarray  # whether it is of that row's state as linked


def fit_split(formula: str, linkage: Described, family: str, method: str | Estimator | None) -> Fit:
    refused = sorted(
        linkage.options.keys() & {*RATE_INPUTS, "match_prob", "offset"} - linkage.from_linkage
    )
    if refused:
        raise JaxlinkError(
            f"A split cohort is corrected from its review alone, and cannot use {refused[0]}. An "
            "offset goes in the formula."
        )
    of_model = {name: value for name, value in linkage.options.items() if INPUTS[name].of_model}
    own = {name: value for name, value in linkage.options.items() if name in LINKAGE_INPUTS}
    nobody = split_table(linkage.table[:0], np.zeros(0), np.zeros(0), linkage.bands)
    request = read_request(formula, Described(nobody, nobody.index, of_model, frozenset()), family)
    of_episodes = {*OF_STATES, *added_by_split(linkage.bands)}
    used = [
        *request.formula.response_variables,
        *request.formula.variables,
        *request.formula.strata,
    ]
    _require_episodes(request, of_episodes)
    given = [name for name in used if name not in of_episodes] + needed_columns(
        linkage.table, list(linkage.bands)
    )
    if {"start_age", "exit_age"} & {*used}:
        given.append("entry_age")
    links = prepared_for_totals(
        linkage._replace(options=own), [("time", TIME), ("event", STATUS)], given, method
    )
    episodes = _episodes(request, links, linkage, [*used, *given])
    sample, bands = episodes.prepared.sample, " and ".join(linkage.bands)
    what = (
        f"Follow-up was split into bands of {bands}. {sample.model.in_words} was fitted to the "
        f"episodes, with the formula {formula} and standard errors by person. "
        f"{kept_to(linkage.bands)}"
    ).strip()
    found = corrected(
        links, _covariates(episodes, links), lambda counted: _fitted(episodes, counted), what
    )

    # Predictions and margins are of the episodes as they were linked.
    is_shown = episodes.is_linked | ~links.sample.linked[episodes.row]
    shown = sample.with_values(
        weights=is_shown * links.sample.frequency[episodes.row], where=1.0 * is_shown
    )
    kept = episodes.prepared._replace(method=links.method, sample=shown).for_keeping()
    reviewed = links.sample.count(links.sample.reviewed)
    outcome = Outcome(found.values.to_numpy(), found.cov)
    rate = describe.false_link_rate(links.sample, outcome)
    return SplitFit(
        formula=formula,
        warnings=found.warnings,
        model_test=None,
        _prepared=kept,
        _outcome=outcome,
        _index=pd.Index(np.cumsum(is_shown) - 1),
        _of_links=found,
        _reviewed=reviewed,
        _false_link_rate=rate,
    )


def _require_episodes(request: Request, of_episodes: set[str]) -> None:
    response = list(request.formula.response_variables)
    if isinstance(request.model, Cox) and not (
        request.model.has_entry and {*response} <= of_episodes - {"time"}
    ):
        raise JaxlinkError(
            "An episode starts partway through follow-up. Write Surv(start, stop, event), or for "
            "age as the time scale Surv(start_age, exit_age, event)."
        )
    if not {*response} & {"event", "outcome"}:
        raise JaxlinkError(
            f"A split cohort's response is its event or its outcome, not {listed(response)}."
        )


def _episodes(request: Request, links: Prepared, linkage: Described, used: list[str]) -> _Episodes:
    sample, table = links.sample, links.rows.table
    table = table[[name for name in table if name in used]]
    time, event = sample.y
    states = [
        (np.where(sample.linked, time, np.nan), event),
        *([sample.records.unlinked_response] if sample.link_is_outcome else []),
    ]
    parts = [split_table(table, time, event, linkage.bands) for time, event in states]
    if not len(both := pd.concat(parts)):
        raise JaxlinkError("No follow-up lies within the bands of split.")
    row, is_linked = both.index.to_numpy(), np.arange(len(both)) < len(parts[0])
    both = both.reset_index(drop=True)
    both.attrs = table.attrs | {"notes": []}
    request = request._replace(linkage=request.linkage._replace(table=both, index=both.index))
    prepared = prepare(request, Naive())
    years = np.nansum(states[-1][0] * sample.frequency)
    if (outside := 1 - parts[-1]["time"] @ sample.frequency[parts[-1].index] / years) > 1e-9:
        prepared.notes.append(
            f"The bands leave out {100 * outside:.2g}% of the follow-up, and any events in it."
        )
    kept = np.asarray(prepared.sample.positions)
    return _Episodes(prepared, row[kept], is_linked[kept])


def _covariates(episodes: _Episodes, links: Prepared) -> list[np.ndarray]:
    """For the working model: the terms of each link's last episode, and its time."""
    last = np.zeros(links.sample.rows, int)
    last[episodes.row[episodes.is_linked]] = np.flatnonzero(episodes.is_linked)
    slopes = list(episodes.prepared.design.slopes.values())[:_MOST_COVARIATES]
    return [*(column[last] for column in slopes), *links.sample.y]


def _fitted(episodes: _Episodes, counted: Counted) -> Quantities:
    sample, row, is_linked = episodes.prepared.sample, episodes.row, episodes.is_linked

    def by_episode(counts: np.ndarray) -> np.ndarray:
        as_linked, as_unlinked = counted.states(counts)
        return np.where(is_linked, as_linked[row], as_unlinked[row]) * counted.weights[row]

    noise = (
        0 * counted.value
        if counted.noise is None
        else counted.noise * (counted.found * counted.weights) ** 2
    )
    counts = RowCounts._make(
        [by_episode(counted.value), by_episode(counted.expected), noise[row] * ~is_linked]
    )
    found = kernel.by_row(_solved, Naive(), sample)(counts)
    status, (params, effects) = found[0, 0], np.split(found[1:], 2)
    outcome = kernel.converged(Outcome(params[:, 0], np.zeros(0), int(status)), Naive(), sample)

    def by_link(chosen: np.ndarray) -> sparse.csr_array:
        owner = sparse.csr_array(
            (1.0 * chosen, (row, np.arange(len(row)))), (counted.sample.rows, len(row))
        )
        return sparse.csr_array(owner @ effects.T)

    cov = counted.variance(States(by_link(is_linked), by_link(~is_linked)))
    doubts = [*episodes.prepared.warnings, *thin_support(sample, outcome, by_review=False)]
    return Quantities(pd.Series(outcome.params, sample.terms), cov, warnings=doubts)


def _solved(_: Estimator, rows: Links, counts: RowCounts) -> Array:
    """Stacked for every episode: the status, the coefficients, and its effects on them."""
    model = rows.model
    pilot = find_root(model.equations(rows, counts.expected), model.start(rows))
    steady = model.steadied(rows, counts, pilot.params)[0]
    equations = model.equations(steady, counts.value)
    root = find_root(equations, pilot.params)
    basis = equations.bases(len(root.params))[0]
    effects = -basis @ root.inverse @ model.unit_scores(steady, counts.value, root.params).dense()
    whole = jnp.append(root.status, basis @ root.params)
    return jnp.vstack([jnp.broadcast_to(whole[:, None], (len(whole), effects.shape[1])), effects])
