"""The flags that say what a cohort's dates are, and where to cut its follow-up."""

import argparse
from collections.abc import Mapping
from typing import Any

_DATES = {
    "entry": ("COL|DATE", "when follow-up starts"),
    "event": ("COL", "the date of the linked event, and blank where there is no link"),
    "end": ("DATE|COL", "when follow-up ends"),
    "censor": ("COL", "when a person left early, and blank for the others"),
    "birth": ("COL", "the date of birth"),
    "cause": ("COL", "the kind of each event"),
    "date_order": ("ORDER|COL=ORDER", "dmy, mdy or ymd, where the dates leave it open"),
    "date_origin": (
        "NAME|COL=NAME",
        "for dates stored as numbers: excel, stata, sas, spss, r, unix or years",
    ),
}
SCALES = {"age": "attained age", "period": "calendar time", "time": "years since entry"}


def add_date_arguments(parser: argparse.ArgumentParser) -> None:
    about = "These add the columns time, event, outcome, entry_age and exit_age."
    add = parser.add_argument_group("a cohort's dates", about).add_argument
    for name, (placeholder, meaning) in _DATES.items():
        action = "append" if "=" in placeholder else "store"
        add(
            "--" + name.replace("_", "-"),
            dest=f"dates_{name}",
            metavar=placeholder,
            action=action,
            help=meaning,
        )


def add_band_arguments(parser: argparse.ArgumentParser, flag: str = "", dest: str = "") -> None:
    for scale, words in SCALES.items():
        meaning = f"the edges of bands of {words}; end with inf to leave the last open"
        parser.add_argument(
            f"--{flag}{scale}",
            dest=dest + scale,
            metavar="EDGE",
            type=float,
            nargs="+",
            help=meaning,
        )


def with_flags(
    steps: Mapping[str, Mapping[str, object]], args: argparse.Namespace
) -> dict[str, Any]:
    """A linkage file's steps, each overridden by its flags."""
    found = {}
    for step, start in {"follow_up": "dates_", "split": "split_"}.items():
        given = {
            n.removeprefix(start): v
            for n, v in vars(args).items()
            if n.startswith(start) and v is not None
        }
        found[step] = {**steps.get(step, {}), **given}
    return {step: arguments for step, arguments in found.items() if arguments}
