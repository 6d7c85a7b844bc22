"""How far a result depends on the answers that reviewers were unsure of."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlink.escaping import listed
from jaxlink.linkage.columns import Columns
from jaxlink.model.sample import Sample

# In standard errors. A bias of this size takes a 95% interval down to 93%.
_MATTERS = 0.4


class Decided(NamedTuple):
    values: ArrayLike
    words: str


def remark_on_unsure_answers(
    sample: Sample,
    columns: Columns,
    result_for: Callable[[Sample], Decided],
    stands: tuple[ArrayLike, ArrayLike, Sequence[str]],
    notes: list[str],
    warnings: list[str],
) -> None:
    """Add to the notes and warnings. `stands` has the result's values, errors and names."""
    answers = columns["review"].answers if "review" in columns else None
    if answers is None or not (count := sample.count(answers.any_unsure & sample.reviewed)):
        return
    values, errors, names = stands
    notes += [
        f"{count:,} reviewed links have an unsure answer, which counts as "
        f"{columns['unsure'].values:g} of a true link."
    ]
    moves = np.zeros(len(names))
    for value, word in enumerate(("false", "true")):
        decided = result_for(sample.deciding(answers.decisions(value)))
        notes.append(f"With unsure as {word}: {decided.words}.")
        with np.errstate(all="ignore"):
            move = np.abs(np.ravel(decided.values) - np.ravel(values)) / np.ravel(errors)
        moves = np.fmax(moves, np.where(np.isfinite(move), move, 0))
    moved = list(dict.fromkeys(np.asarray(names)[moves > _MATTERS].tolist()))
    warning = (
        f"The unsure answers matter: taking them all as false, or all as true, moves "
        f"{listed(moved, len(moved))} by up to {moves.max(initial=0):.1f} standard errors. The "
        "intervals do not allow for that. Settle those links if you can, or report both extremes."
    )
    if moved:
        warnings.append(warning)
