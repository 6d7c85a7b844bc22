"""A regression on a cohort's episodes.

The review is of links, and a person has several episodes. So the links are counted first. Each
episode of each state then counts as its state does. Its effects go back to its link.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from jaxlink.core import describe, kernel
from jaxlink.core.checks.support import thin_support
from jaxlink.core.counted import Clue, Counted, States, counted
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import Request, listing, read_request
from jaxlink.core.route import Estimand, Found, analyse
from jaxlink.engine.roots import find_root
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.inputs import INPUTS, LINKAGE_INPUTS, RATE_INPUTS
from jaxlink.linkage.described import Described
from jaxlink.linkage.episodes import added_by_split, kept_to, needed_columns, split_table
from jaxlink.linkage.follow_up import OF_STATES
from jaxlink.methods.baselines import Naive
from jaxlink.methods.estimator import NO_OUTCOME, Estimator, Outcome
from jaxlink.model.counts import RowCounts
from jaxlink.model.cox import Cox
from jaxlink.model.links import Links
from jaxlink.model.times import STATUS, TIME
from jaxlink.regression.result import Fit
from jaxlink.tables.privacy import RowLabels

_MOST_COVARIATES = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SplitFit(Fit):
    """Its rows are episodes, and what it says of the linkage is of the links."""

    _reviewed: int
    _false_link_rate: float | None

    @property
    def reviewed(self) -> int:
        return self._reviewed

    @property
    def false_link_rate(self) -> float | None:
        return self._false_link_rate

    def predict_survival(self, *_: object, **__: object) -> pd.DataFrame:
        raise JaxlinkError("A curve needs covariates that stay fixed: fit the cohort before split.")

    def proportional_hazards_test(self, transform: str = "km") -> pd.DataFrame:
        raise JaxlinkError("Test the cohort before split, or cross a term with time_band here.")


class _Episodes(NamedTuple):
    prepared: Prepared
    row: np.ndarray  # of the links' sample
    is_linked: np.ndarray  # whether it is of that row's state as linked


@dataclass(frozen=True, eq=False)
class _OfEpisodes(Estimand):
    formula: str
    episodes: _Episodes
    clue: Clue
    in_words: str

    def solve(self, links: Prepared) -> Found:
        rows, episodes = counted(links, self.clue), self.episodes
        outcome, sample = _fitted(episodes, rows), episodes.prepared.sample
        # Predictions and margins are of the episodes as they were linked.
        is_shown = episodes.is_linked | ~links.sample.linked[episodes.row]
        shown = sample.with_values(
            weights=is_shown * links.sample.frequency[episodes.row], where=1.0 * is_shown
        )
        found = SplitFit(
            pd.Series(outcome.params, sample.terms),
            outcome.cov,
            title=f"{sample.model.name.capitalize()} regression on linked data",
            facts=[("Formula", self.formula), ("Episodes", f"{shown.count():,}")],
            notes=episodes.prepared.notes,
            warnings=[*episodes.prepared.warnings, *thin_support(sample, outcome, by_review=False)],
            formula=self.formula,
            _prepared=episodes.prepared._replace(method=links.method, sample=shown).for_keeping(),
            _outcome=outcome,
            _rows=RowLabels(pd.Index(np.cumsum(is_shown) - 1)),
            _reviewed=links.sample.count(links.sample.reviewed),
            _false_link_rate=describe.false_link_rate(links, outcome),
        )
        return Found(found, NO_OUTCOME._replace(details=rows.details))


def fit_split(
    formula: str,
    linkage: Described,
    family: str,
    method: str | Estimator | None,
    small_sample: bool | None,
) -> Fit:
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
    of_links = listing(linkage._replace(options=own), [("time", TIME), ("event", STATUS)], given)
    links = prepare(of_links, method, for_rates=None)._replace(small_sample=small_sample)
    episodes = _episodes(request, links, linkage, [*used, *given])
    sample, bands = episodes.prepared.sample, " and ".join(linkage.bands)
    what = (
        f"Follow-up was split into bands of {bands}. {sample.model.in_words} was fitted to the "
        f"episodes, with the formula {formula} and standard errors by person. "
        f"{kept_to(linkage.bands)}"
    ).strip()
    clue = Clue.of_columns(_covariates(episodes, links), links.sample.rows)
    return analyse(_OfEpisodes(formula, episodes, clue, what), links, stacklevel=5)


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


def _fitted(episodes: _Episodes, links: Counted) -> Outcome:
    sample, row, is_linked = episodes.prepared.sample, episodes.row, episodes.is_linked

    def by_episode(counts: Any) -> np.ndarray:
        as_linked, as_unlinked = links.states(counts)
        return np.where(is_linked, as_linked[row], as_unlinked[row]) * links.weights[row]

    counts = links.counts
    noise = 0 * links.weights if counts.noise is None else counts.noise.variance * links.weights**2
    of_episodes = by_episode(counts.value), by_episode(counts.expected), noise[row] * ~is_linked
    (status, params), effects = kernel.with_rows(
        _solved, Naive(), sample, RowCounts._make(of_episodes)
    )
    outcome = kernel.converged(Outcome(params, np.zeros(0), int(status)), Naive(), sample)

    def by_link(chosen: np.ndarray) -> sparse.csr_array:
        owner = (1.0 * chosen, (row, np.arange(len(row))))
        return sparse.csr_array(sparse.csr_array(owner, (links.sample.rows, len(row))) @ effects.T)

    as_unlinked = by_link(~is_linked) if links.sample.link_is_outcome else None
    return outcome._replace(cov=links.variance(States(by_link(is_linked), as_unlinked)))


def _solved(_: Estimator, rows: Links, counts: RowCounts) -> tuple[tuple[Array, Array], Array]:
    """The status and the coefficients, and each episode's effects on those."""
    model = rows.model
    pilot = find_root(model.equations(rows, counts.expected), model.start(rows))
    steady = model.without_noisy_part(rows, counts, pilot.params)[0]
    equations = model.equations(steady, counts.value)
    root = find_root(equations, pilot.params)
    basis = equations.bases(len(root.params))[0]
    effects = -basis @ root.inverse @ model.unit_scores(steady, counts.value, root.params).dense()
    return (root.status, basis @ root.params), effects
