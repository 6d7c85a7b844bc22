"""`write_review`: the drawn pairs, as a page or a workbook for reviewers."""

import base64
import hashlib
import json
import os
from collections.abc import Sequence
from importlib.resources import files as package_files
from numbers import Integral, Real
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from jaxlink.aliases import Source
from jaxlink.errors import JaxlinkError, require_count
from jaxlink.escaping import plain
from jaxlink.linkage.described import Data
from jaxlink.planning.result import Plan
from jaxlink.review.fields import Field, fields_of
from jaxlink.review.wave import READABLE, wave_of
from jaxlink.tables.answers import UNSURE_WORDS
from jaxlink.tables.cells import MEANINGS, MISSING_MARKERS, name_key, tidy
from jaxlink.tables.inputs_read import one_call
from jaxlink.tables.originals import SOURCES
from jaxlink.tables.write.whole import output_file

_MOST_REVIEWERS = 50
_SCRIPTS = ("differences.js", "csv.js", "work.js", "answers.js", "page.js", "controls.js")


def write_review(
    plan: Plan | Data,
    path: str | os.PathLike[str],
    show: Sequence[str | tuple[str, str]] = (),
    *,
    files: Sequence[Source] | None = None,
    ids: str | Sequence[str] | None = None,
    reviewers: int | Sequence[str] = 1,
    overlap: float = 0.1,
    overwrite: bool = False,
) -> None:
    """Write the drawn pairs as one page that works offline, or as a workbook.

    The file holds those pairs' chosen fields, and nothing else of the table.

    Args:
        plan: What `plan` returned, or its `links`.
        path: A file name that ends in .html or .xlsx.
        show: The fields to compare. "name" is `name_a` beside `name_b`, and ("surname", "family")
            names one for each file. A score, a band or the outcome is left out, with a warning.
        files: The two files that were linked, in order, if the table lacks the fields.
        ids: Their ID columns, where the names do not show it.
        reviewers: How many people share the work, or their names.
        overlap: The share of the pairs that all of them see, to measure their agreement.
        overwrite: Replace even one of the inputs, or a workbook that holds answers.

    Examples:
        >>> table = jl.example_links().assign(name_a="Ann Lee", name_b="Anne Lee")
        >>> planned = jl.plan(table, review="is_match", budget=100)
        >>> jl.write_review(planned, "review.html", show=["name"])
    """
    if (suffix := Path(path).suffix.lower()) not in (".html", ".htm", ".xlsx"):
        raise JaxlinkError(f"A review's file name must end in .html or .xlsx, not {plain(path)}.")
    if not len((wave := wave_of(plan)).rows):
        raise JaxlinkError("This plan drew no links, so there is nothing to review.")
    queues = _queues(len(wave.rows), reviewers, overlap)
    with one_call(overwrite=overwrite, inputs=wave.table.attrs.get(SOURCES, ())):
        fields = fields_of(wave, show, files, ids)
        with output_file(path) as file:
            if suffix == ".xlsx":
                from jaxlink.review.workbook import write_workbook

                write_workbook(file, wave.pairs, fields, queues)
            else:
                file.write(_page(wave.pairs, fields, queues).encode())


def _queues(pairs: int, reviewers: Any, overlap: float) -> dict[str, list[int]]:
    """Each reviewer's places in the order. They take turns, and so move through it together."""
    if isinstance(reviewers, Integral):
        require_count(reviewers, "reviewers", least=1)
        count = min(int(reviewers), _MOST_REVIEWERS + 1)
        reviewers = (
            [f"reviewer {number + 1}" for number in range(count)] if count > 1 else ["reviewer"]
        )
    names = [tidy(str(name)) for name in ([reviewers] if isinstance(reviewers, str) else reviewers)]
    if not (0 < len(set(map(name_key, names)) - {""}) == len(names) <= _MOST_REVIEWERS):
        raise JaxlinkError(
            f"Give from 1 to {_MOST_REVIEWERS} reviewers, each with a name of their own."
        )
    if not (isinstance(overlap, Real) and 0 <= float(overlap) <= 1):
        raise JaxlinkError(f"overlap is a share from 0 to 1, not {overlap!r}.")
    is_shared = np.diff(np.floor(float(overlap) * np.arange(pairs + 1) + 0.5)) > 0
    turn = (np.cumsum(~is_shared) - 1) % len(names)
    return {
        name: np.flatnonzero(is_shared | (turn == at)).tolist() for at, name in enumerate(names)
    }


def _page(pairs: list[str], fields: list[Field], queues: dict[str, list[int]]) -> str:
    page, style, *scripts = (
        (package_files(__package__) / "page" / name).read_text("utf-8")
        for name in ("page.html", "page.css", *_SCRIPTS)
    )
    script = "\n".join(scripts)
    data = {
        "formats": READABLE,
        "words": {
            "sure": MEANINGS,
            "unsure": UNSURE_WORDS.pattern,
            "blank": sorted(MISSING_MARKERS),
        },
        "pairs": pairs,
        "fields": fields,
        "queues": list(queues.items()),
    }
    # With no < in it, nothing in the data can end the element that holds it.
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return Template(page).substitute(
        style=style, script=script, data=text, style_hash=_hash(style), script_hash=_hash(script)
    )


def _hash(source: str) -> str:
    """By which the page allows its own script and style, and no other."""
    return base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
