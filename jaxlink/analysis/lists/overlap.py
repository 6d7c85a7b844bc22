"""The links between two lists, and how many people they show to be on both."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxlink.correction.baselines import Naive
from jaxlink.correction.estimator import NO_OUTCOME, Estimator
from jaxlink.engine.by_rows import gram, sums_by
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.fitting.checks.review import cautions
from jaxlink.fitting.counted import Clue, Counted, counted
from jaxlink.fitting.groups import Groups
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.records.overlooked import unlinked_rows
from jaxlink.fitting.records.unlinked import ADVICE_ON_UNLINKED
from jaxlink.fitting.request import listing
from jaxlink.inputs import RATE_INPUTS, TRUE_LINKS
from jaxlink.io import columns
from jaxlink.linkage.columns import Columns, option_columns
from jaxlink.linkage.described import Described
from jaxlink.linkage.rules import check_ranges
from jaxlink.model.counts import Noise


class Pairs(NamedTuple):
    ids: dict[str, np.ndarray]  # by list, as text
    prepared: Prepared
    rates: Columns  # stated ones, of false and of missed links
    overlooked: list[str]  # signs of rows that are no links

    @staticmethod
    def of(
        linkage: Described, lists: list[str], by: list[str], method: str | Estimator | None
    ) -> "Pairs":
        linkage = linkage.by_review_first()
        by = [columns.find_column(linkage.table, name) for name in by]
        table, options = linkage.table, dict(linkage.options)
        own = lists_in(linkage.table, lists)
        stated = {
            name: options.pop(name) for name in (*RATE_INPUTS, "missed_rate") if name in options
        }
        # The overlap is a number of true links.
        pairs = linkage._replace(options=options | {"stands_for": TRUE_LINKS})
        request = listing(pairs, [], [*own, *by])
        prepared = prepare(
            request, method or (Naive() if stated and "review" not in options else None)
        )
        if prepared.sample.dropped:
            raise JaxlinkError(
                f"{listed(list(prepared.dropped_by))} is blank in some pairs. Every link needs "
                "both IDs, and its group."
            )
        rates = {
            name: column.at(prepared.sample.positions.to_numpy())
            for name, column in option_columns(table, stated).items()
        }
        check_ranges(prepared.sample.positions, rates)
        ids = {name: _as_text(prepared.rows.table, name) for name in own}
        if (repeated := pd.DataFrame(ids).duplicated()).any():
            raise JaxlinkError(
                f"The pair in row {prepared.sample.positions[repeated.argmax()] + 1} is there "
                "twice. Keep one."
            )
        overlooked = unlinked_rows(table, "name the column as linked (--linked).")
        return Pairs(ids, prepared, rates, [] if "linked" in options else list(overlooked))

    @property
    def name(self) -> str:
        return " and ".join(self.ids)

    def rate(self, name: str) -> np.ndarray:
        return self.prepared.sample.for_every_row(
            self.rates[name].values if name in self.rates else None, 0
        )

    def counted(self, groups: Groups, covariates: list[np.ndarray]) -> Counted:
        # A link is less likely to be true if either of its records has another.
        rivals = [
            np.log(pd.Series(own).groupby(own).transform("size").to_numpy())
            for own in self.ids.values()
        ]
        found = counted(
            self.prepared, Clue.of_columns([*covariates, *rivals], len(groups.codes), groups)
        )
        if not self.prepared.method.is_correction:
            value = found.counts.value * (1 - self.rate("mismatch_rate"))
            return replace(found, counts=replace(found.counts, value=value))
        return _about_their_mean(found) if found.counts.noise is None else found

    def variance(
        self, counts: Counted, slopes: sparse.csr_array, missed_audit_size: float | None
    ) -> np.ndarray:
        """Of Σ slopes · count / (1 − missed), about the same over all true pairs."""
        missed, false = self.rate("missed_rate"), self.rate("mismatch_rate")
        unit = sparse.diags_array(1 / (1 - missed)) @ slopes
        chance = np.asarray(counts.counts.expected)
        # Which true pairs were missed is chance, and so is which links were false at a stated rate.
        found = _by_review(counts, unit) + gram(unit, chance * (missed + false))
        if missed_audit_size:
            by_rate = (chance * np.sqrt(missed / (1 - missed))) @ unit
            found += np.outer(by_rate, by_rate) / missed_audit_size
        if "audit_size" in self.rates:
            blocks = (
                self.rates["block"].values if "block" in self.rates else np.zeros(len(false), int)
            )
            errors = chance * np.sqrt(false / (1 - false) / self.rate("audit_size"))
            by_block = sums_by(blocks, errors) @ unit
            found += gram(by_block, np.ones(by_block.shape[0]))
        return found

    def warnings(self) -> list[str]:
        # The sizes allow for unlinked records, so a regression's advice on those does not apply.
        doubts = cautions(self.prepared, NO_OUTCOME)
        found = self.overlooked + [own for own in doubts if ADVICE_ON_UNLINKED not in own]
        is_counted = self.prepared.sample.has_review or self.prepared.sample.has_candidates
        for name, own in self.ids.items():
            if not is_counted and (repeats := len(own) - len(set(own))):
                found.append(
                    f"{quoted(name)} repeats in {repeats:,} pairs, and each counts as a person. "
                    "Keep one link for each (join --best)."
                )
        return found


def lists_in(table: pd.DataFrame, lists: list[str]) -> tuple[str, ...]:
    """The two lists that a table of pairs links."""
    if len(own := tuple(name for name in lists if columns.matching_columns(table, name))) != 2:
        raise JaxlinkError(
            "Each table of pairs needs an ID column for two of the lists, named as in sizes: "
            f"{listed(lists)}. One has {listed(list(table), 12)}."
        )
    return own


def _about_their_mean(found: Counted) -> Counted:
    """For a method with no model of the links, whose review's error is then that of a mean."""
    sample, counts = found.sample, np.asarray(found.counts.value)
    is_doubtful = sample.linked & ~sample.safe
    if not (is_unseen := is_doubtful & ~sample.reviewed).any() or counts[is_unseen].any():
        return found
    stands_for = np.where(is_doubtful & sample.reviewed, 1 / sample.review_prob, 0)
    mean = counts[is_doubtful].sum() / stands_for.sum()
    value: Any = counts + is_doubtful * mean * (1 - stands_for)
    noise = Noise(np.where(is_doubtful, mean, value), 0 * value, value, 0 * value)  # type: ignore[arg-type]
    return replace(found, counts=replace(found.counts, value=value, noise=noise))


def _by_review(rows: Counted, unit: sparse.csr_array) -> np.ndarray | int:
    """The part of the covariance of Σ count · unit that comes from the review alone."""
    if (noise := rows.counts.noise) is None:
        return 0
    sample = rows.sample
    surprise = np.where(sample.reviewed, noise.held_out - noise.expected, 0)
    return gram(unit, surprise**2 * (1 - np.nan_to_num(sample.review_prob)) + noise.allowance)


def _as_text(table: pd.DataFrame, name: str) -> np.ndarray:
    own = columns.label_column(table, name)
    return np.array([str(label) for label in own.labels])[own.codes]


def closing(pairs: Pairs, others: list[Pairs]) -> list[np.ndarray]:
    """Whether the third list has a record that is linked to both of a link's, or to only one."""
    if len(others) < 2:
        return []
    (third,) = {name for other in others for name in other.ids} - pairs.ids.keys()
    partners = [
        pd.Series(other.ids[third], other.ids[name])
        .groupby(level=0)
        .first()
        .reindex(own)
        .to_numpy(object)
        for name, own in pairs.ids.items()
        for other in others
        if name in other.ids
    ]
    known = [pd.notna(each) for each in partners]
    return [1.0 * (known[0] & (partners[0] == partners[1])), 1.0 * (known[0] != known[1])]
