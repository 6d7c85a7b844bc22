"""The links between two lists, and how many people they show to be on both."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxlink.core.checks.review import cautions
from jaxlink.core.counted import Clue, Counted, counted
from jaxlink.core.groups import Groups
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.records.rules import unlinked_rows
from jaxlink.core.records.unlinked import ADVICE_ON_UNLINKED
from jaxlink.core.request import listing
from jaxlink.engine.by_rows import gram, sums_by
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.inputs import RATE_INPUTS, TRUE_LINKS
from jaxlink.linkage.columns import Columns, option_columns
from jaxlink.linkage.described import Described
from jaxlink.linkage.rules import check_ranges
from jaxlink.methods.baselines import Naive
from jaxlink.methods.estimator import NO_OUTCOME, Estimator
from jaxlink.model.counts import Noise
from jaxlink.tables import columns
from jaxlink.tables.cells import fold


class ListPairs(NamedTuple):
    ids: dict[str, np.ndarray]  # by list, as text
    prepared: Prepared
    rates: Columns  # stated ones, of false and of missed links
    overlooked: list[str]  # signs of rows that are no links

    @staticmethod
    def of(
        linkage: Described, lists: list[str], by: list[str], method: str | Estimator | None
    ) -> "ListPairs":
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
        return ListPairs(ids, prepared, rates, [] if "linked" in options else list(overlooked))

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
        warnings = cautions(self.prepared, NO_OUTCOME)
        found = self.overlooked + [own for own in warnings if ADVICE_ON_UNLINKED not in own]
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


def closing(pairs: ListPairs, others: list[ListPairs]) -> list[np.ndarray]:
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


# The IDs of a list that is in two tables of pairs, which may each write them in their own way.


_MANY_SHARED = 10  # records, expected if the lists are independent
_ZEROS, _MARKS = re.compile(r"(?<!\d)0+(?=\d)|(?<=\d)[.,]0$"), re.compile(r"[\W_]+")


def _unpadded(text: str) -> str:
    return _ZEROS.sub("", fold(text))


def _bare(text: str) -> str:
    return _unpadded(_MARKS.sub("", text))


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, fold, _unpadded, _bare)  # strictest first


def with_ids_alike(pairs: list[ListPairs], sizes: dict[str, float]) -> list[ListPairs]:
    """Zeros, case and punctuation are ignored, unless they tell two records of a table apart."""
    pairs = [own._replace(ids=dict(own.ids)) for own in pairs]
    for name, size in sizes.items():
        if len(both := [own for own in pairs if name in own.ids]) < 2:
            continue
        codes, written = zip(*(pd.factorize(own.ids[name]) for own in both), strict=True)
        versions = ([[*map(spelt, own.tolist())] for own in written] for spelt in _SPELLINGS)
        usable = (each for each in versions if all(len({*own}) == len(own) for own in each))
        first, second = max(usable, key=lambda each: len({*each[0]} & {*each[1]}))
        if {*first}.isdisjoint(second) and len(first) * len(second) > _MANY_SHARED * size:
            raise JaxlinkError(
                f"No ID of {quoted(name)} is in both of its tables, where chance alone would put "
                f"about {len(first) * len(second) / size:,.0f}. Write those IDs in the same way in "
                "both."
            )
        _require_no_lost_zeros(name, first, second)
        for own, keys, places in zip(both, (first, second), codes, strict=True):
            own.ids[name] = np.array(keys)[places]
        if len({*first} & {*second}) > len({*written[0]} & {*written[1]}):
            both[1].prepared.notes.append(
                f"The two tables write the IDs of {quoted(name)} differently. They were matched "
                "without regard to leading zeros, case or punctuation."
            )
    return pairs


def _require_no_lost_zeros(name: str, first: list[str], second: list[str]) -> None:
    """If one table has both 7 and 007, a 7 in a table with no zeros may be either."""
    for padded, plain in ((first, second), (second, first)):
        lost = {_unpadded(own) for own in padded if own.startswith("0") and own != "0"}
        if len(lost & {*plain}) > _MANY_SHARED and not any(re.match(r"0\d", own) for own in plain):
            raise JaxlinkError(
                f"One table's IDs of {quoted(name)} seem to have lost their leading zeros, and in "
                "the other those zeros tell records apart. Save the IDs as text in both."
            )
