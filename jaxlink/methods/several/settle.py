"""Choose the method for several links, and tell it what the table shows of each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.inputs import TRUE_LINKS
from jaxlink.linkage.parts import Values
from jaxlink.methods.estimator import Estimator
from jaxlink.methods.several.estimator import Link, SeveralLinks
from jaxlink.methods.thin_review import FEWEST_REVIEWS, TOO_THIN
from jaxlink.model.glm import GAUSSIAN
from jaxlink.model.sample import Sample

_MOST_REVIEWED_LINKS = 4  # The work grows eightfold with each.
_IMPLAUSIBLE = 4.5  # standard errors


def for_several_links(method: Estimator | None, options: Mapping[str, Any]) -> Estimator:
    if method is not None and not method.is_correction:
        return method
    if "if_unlinked" in options:
        raise JaxlinkError(
            "also cannot be used where a link is the outcome: a row counts only if all its links "
            "are true, so a false further link would cancel a true event."
        )
    each = [options, *options.get("also", ())]
    if not options.keys() & {"review", "mismatch_rate"}:
        raise JaxlinkError(
            "The first link needs its own review or mismatch_rate too. If it has no errors, give a "
            "rate of 0."
        )
    name = "augmented" if all("review" in own for own in each) else "chambers"
    able = ("augmented", "reviewed") if name == "augmented" else ("chambers",)
    if method is not None and method.name not in able:
        raise JaxlinkError(
            f"{method.label} takes each row as one link, whose response it brings. For these "
            f"links, use {name}."
        )
    if method is not None and method.label.endswith("no-score"):
        raise JaxlinkError(f"{method.label} is for one link to a row. Use {method.name}.")
    several = SeveralLinks(name if method is None else method.name)
    return several if method is None or method.levels else several.standing_for(TRUE_LINKS)


def settled(
    method: SeveralLinks,
    sample: Sample,
    options: Mapping[str, Any],
    columns: Sequence[tuple[int, ...]],
) -> tuple[SeveralLinks, Sample, list[str]]:
    """With its warnings. `columns` are the places of what each link brings."""
    given = [options, *options.get("also", ())]
    seen = [sample.review.decision, *sample.arrays.get("further_review", ())]
    chances = [sample.review_prob, *sample.arrays.get("further_review_prob", ())]
    reviewed = [at for at, own in enumerate(given) if "review" in own]
    named = [given[at]["review"] for at in reviewed if isinstance(given[at]["review"], str)]
    if len({*named}) < len(named):
        raise JaxlinkError("Two links have the same review column. Each needs its own answers.")
    if len(reviewed) > _MOST_REVIEWED_LINKS:
        raise JaxlinkError(f"A row may have {_MOST_REVIEWED_LINKS} links with reviews at most.")
    if 0 in reviewed and np.isnan(chances[0][sample.linked & ~sample.safe]).any():
        raise JaxlinkError(
            "With several links to a row, review_prob is needed for every one, reviewed or not."
        )
    if len(reviewed) < len(given) and (
        sample.model != GAUSSIAN or sample.records.linked is not None or sample.has_candidates
    ):
        raise JaxlinkError(
            "Stated rates unmix only products of columns, so with several links, or with brings, "
            "they serve only a gaussian regression of links. Anything else needs a review of each "
            "link."
        )
    draws, notes = {at: at for at in reviewed}, []
    for one, other in combinations(reviewed, 2):
        is_same = _are_on_the_same_rows(
            sample, [seen[one], seen[other]], [chances[one], chances[other]]
        )
        draws[other] = draws[one] if is_same else draws[other]
        how = "on the same rows" if is_same else "separately"
        notes.append(
            f"The reviews of links {one + 1} and {other + 1} are taken as drawn {how}, as their "
            "overlap shows."
        )
    each = tuple(
        Link(draws.get(at), "score" in own, columns[at], "audit_size" in own)
        for at, own in enumerate(given)
    )
    texts = [
        list(_on_a_link(sample, at, own, seen[at], chances[at])) for at, own in enumerate(given)
    ]
    notes = [*(own[0] for own in texts), *notes]
    if len(given) > 1:
        notes.insert(0, "A row counts only if all of its links are true.")
    if blocks := sample.arrays.get("further_block"):
        sample = sample.with_values(
            further_block=[1.0 * np.unique(own, return_inverse=True)[1] for own in blocks]
        )
    return (
        replace(method, each=each),
        replace(sample, choices=tuple(notes)),
        [warning for own in texts for warning in own[1:]],
    )


def _are_on_the_same_rows(
    sample: Sample, decisions: list[np.ndarray], chances: list[np.ndarray]
) -> bool:
    """One review may also be a part of the other."""
    counted = sample.frequency * (
        sample.linked & ~sample.safe & (chances[0] < 1) & (chances[1] < 1)
    )
    seen = [own >= 0 for own in decisions]
    both, expected = counted @ (seen[0] & seen[1]), counted @ np.nan_to_num(chances[0] * chances[1])
    if abs(both - expected) <= _IMPLAUSIBLE * np.sqrt(expected) + 2:
        return False
    if both == min(counted @ own for own in seen):
        return True
    raise JaxlinkError(
        f"Two reviews share {both:,.0f} rows, where separate draws would share about "
        f"{expected:,.0f}, and neither lies within the other. The chance that a row had both is "
        "then unknown. Draw them separately, or review the same rows for both."
    )


def _on_a_link(
    sample: Sample,
    at: int,
    options: Mapping[str, Any],
    decisions: Values,
    chances: np.ndarray,
) -> Iterator[str]:
    """A note, and then any warnings. The first link's review gets the usual ones."""
    if "review" not in options:
        rates = [sample.stated.mismatch_rate, *sample.arrays.get("further_mismatch_rate", ())][at]
        brought = (
            listed(np.atleast_1d(options["brings"]).tolist())
            if "brings" in options
            else "the response"
        )
        yield (
            f"Link {at + 1} brings {brought}, which is taken as exchanged within blocks at the "
            f"stated rate, {np.mean(rates):.1%}."
        )
        return
    seen = (decisions >= 0) & sample.linked
    if not sample.count(decisions > 0):
        raise JaxlinkError(f"The review of link {at + 1} has no true link. Check its coding.")
    rate = np.average(1 - decisions[seen], weights=sample.frequency[seen] / chances[seen])
    drawn = sample.count(seen & (chances < 1)) or sample.count(seen)
    yield f"Link {at + 1} was reviewed in {drawn:,} rows, and is false in about {rate:.1%}."
    false = sample.count(decisions < 1)
    if at and drawn < sample.count(sample.linked) and (drawn < FEWEST_REVIEWS or false < 5):
        yield f"{TOO_THIN}: that of link {at + 1} has {drawn:,} rows, and found {false:,} false."
