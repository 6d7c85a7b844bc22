"""Study files."""

import difflib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, plain, quoted
from jaxlink.simulation.scenario.covariates import Discrete, Normal, Resampled
from jaxlink.simulation.scenario.files import FILES
from jaxlink.simulation.scenario.linkages import LINKAGES
from jaxlink.simulation.scenario.scenario import SETTINGS, Scenario, grid
from jaxlink.simulation.scenario.settings import Bands, Curve, FollowUp, Omitted, Permuted, Score
from jaxlink.simulation.study.plan import StudyPlan, labelled_methods
from jaxlink.simulation.study.record import has_functions
from jaxlink.tables.columns import find_column, number_or_yes_no
from jaxlink.tables.read.table import read_table
from jaxlink.tables.read.toml import settings_in

# Errors that name the key of a study file at which they arose.


_TOP_KEYS = ("version", "reps", "seed", "methods", "precision", "reference")


@contextmanager
def at_key(key: str) -> Iterator[None]:
    try:
        yield
    except JaxlinkError as refusal:
        raise JaxlinkError(f"{plain(key)}: {refusal}") from None


def checked_table(
    table: object, key: str, allowed: Sequence[str], required: Sequence[str] = ()
) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise JaxlinkError(f"{plain(key)} must be a table of keys, not {quoted(table)}.")
    for name in table:
        if name not in allowed:
            hint = f"The keys here are {', '.join(allowed)}."
            if name in _TOP_KEYS:
                hint = "Move it to the top of the file, above the first [table]."
            elif close := difflib.get_close_matches(name.lower(), allowed, 1):
                hint = f"Did you mean {close[0]}?"
            raise JaxlinkError(f"Unknown key {plain(f'{key}.{name}'.lstrip('.'))}. {hint}")
    for name in required:
        if name not in table:
            raise JaxlinkError(f"{plain(key)}.{name} is missing.")
    return table


# The scenarios and grids of a study file.


_SETTINGS = tuple(name for name in SETTINGS if name != "generator")
_PROFILES = ("match_rate", "false_response", "review_rate", "false_rate")
_TABLES = {"score": Score, "follow_up": FollowUp, "omitted": Omitted}
_READING = {"encoding": str, "decimal": str, "delimiter": str, "sheet": str | int, "skip": int}
_VALUE_KEYS = {
    "kind",
    *(
        part.name
        for kind in (Curve, Permuted, Bands, Score, FollowUp, Omitted)
        for part in fields(kind)
    ),
}


def scenarios_in(tables: object, shared_grid: Any, folder: Path) -> list[Scenario]:
    """From one [scenario] or several [[scenario]], each crossed with its own grid and [grid]."""
    shared = _axes(shared_grid, "grid", folder)
    if not isinstance(tables, list) or not tables:
        return _scenarios(tables, "scenario", shared, folder)
    return [
        scenario
        for number, table in enumerate(tables, 1)
        for scenario in _scenarios(table, f"scenario[{number}]", shared, folder)
    ]


def recorded_scenario(settings: dict[str, Any]) -> Scenario:
    """The scenario that a result folder describes."""
    if has_functions(settings) or settings.get("covariates", {}).get("kind") == "resampled":
        raise JaxlinkError(
            "A result folder keeps neither a user's functions nor the rows of a covariate file. "
            "Call simulate again with the same out=, which reuses the stored results, and draw "
            "the replicate from the study that it returns."
        )
    return Scenario(**{name: _value(name, value, name, Path()) for name, value in settings.items()})


def _scenarios(table: Any, key: str, shared: dict[str, Any], folder: Path) -> list[Scenario]:
    table = checked_table(table, key, ("design", "name", *_SETTINGS, "grid"))
    own = _axes(table.get("grid", {}), f"{key}.grid", folder)
    if twice := own.keys() & shared.keys():
        name = min(twice)
        raise JaxlinkError(f"{key}.grid.{name} and grid.{name} both vary {name}. Keep one.")
    axes = own | shared
    settings = {
        name: _value(name, value, f"{key}.{name}", folder)
        for name, value in table.items()
        if name != "grid"
    }
    for name, levels in axes.items():
        if name in settings:
            raise JaxlinkError(f"{key}.{name} is set, and the grid varies {name} too. Keep one.")
        # The base must be valid by itself, and its beta may be only in the grid.
        settings[name] = next(iter(levels.values() if isinstance(levels, dict) else levels))
    if (design := settings.pop("design", None)) is not None:
        with at_key(f"{key}.design"):
            Scenario.design(design)
    with at_key(f"{key} with its grid" if axes else key):
        base = Scenario(**settings) if design is None else Scenario.design(design, **settings)
        return grid(base, **axes)


def _axes(table: object, key: str, folder: Path) -> dict[str, Any]:
    axes: dict[str, Any] = {}
    for name, levels in checked_table(table, key, _SETTINGS).items():
        at = f"{key}.{name}"
        if isinstance(levels, list) and levels:
            axes[name] = [_value(name, level, at, folder) for level in levels]
        # A lone curve would otherwise be read as values labelled "intercept" and "linear".
        elif isinstance(levels, dict) and levels and not levels.keys() & _VALUE_KEYS:
            axes[name] = {
                label: _value(name, level, f"{at}.{label}", folder)
                for label, level in levels.items()
            }
        else:
            raise JaxlinkError(f"{at} must be a list of values, or a table of them by label.")
    return axes


def _value(name: str, value: Any, key: str, folder: Path) -> Any:
    if name in ("design", "name", "family") and not isinstance(value, str):
        raise JaxlinkError(f"{key} must be text in quotes, not {quoted(value)}.")
    if name == "covariates":
        return _covariates(value, key, folder)
    if name in ("linkage", "files"):
        return _of_a_kind(LINKAGES if name == "linkage" else FILES, value, key, folder)
    if name in _TABLES:
        return _built(_TABLES[name], value, key)
    if name == "review_rate" and isinstance(value, dict) and value.keys() & {"reviews", "cuts"}:
        return _built(Bands, value, key, required=("reviews",))
    if name in _PROFILES and isinstance(value, dict):
        is_permuted = name == "match_rate" and value.keys() & {"mismatch_rates", "shifts"}
        if is_permuted:
            return _built(Permuted, value, key, required=("mismatch_rates",))
        return _built(Curve, value, key)
    return _without_flags(value, key)


def _built(kind: type, table: dict[str, Any], key: str, required: tuple[str, ...] = ()) -> Any:
    checked_table(table, key, [part.name for part in fields(kind)], required)
    return kind(**{name: _without_flags(value, f"{key}.{name}") for name, value in table.items()})


def _without_flags(value: object, key: str) -> object:
    """NumPy would take true for 1."""
    if isinstance(value, bool | dict):
        raise JaxlinkError(f"{plain(key)} must hold numbers, not {quoted(value)}.")
    return [_without_flags(each, key) for each in value] if isinstance(value, list) else value


def _of_a_kind(classes: tuple[type, ...], table: object, key: str, folder: Path) -> object:
    kinds = {kind.__name__.lower(): kind for kind in classes}
    if not isinstance(table, dict) or str(table.get("kind")) not in kinds:
        raise JaxlinkError(
            f"{plain(key)} must be a table whose kind is one of {listed(list(kinds))}."
        )
    kind = kinds[table["kind"]]
    checked_table(table, key, ["kind", *(part.name for part in fields(kind))])
    names = [name for name in table if name != "kind"]
    return kind(**{name: _value(name, table[name], f"{key}.{name}", folder) for name in names})


def _covariates(table: object, key: str, folder: Path) -> object:
    if not isinstance(table, dict) or table.get("kind") not in ("normal", "discrete", "resampled"):
        raise JaxlinkError(
            f'{plain(key)} must be a table whose kind is "normal", "discrete" or "resampled".'
        )
    options = {name: value for name, value in table.items() if name != "kind"}
    if table["kind"] == "normal":
        return _built(Normal, options, key)
    if table["kind"] == "discrete":
        return _built(Discrete, options, key, required=("values",))
    return _resampled(options, key, folder)


def _resampled(options: dict[str, Any], key: str, folder: Path) -> Resampled:
    checked_table(options, key, ("file", "columns", *_READING, "missing"), ("file", "columns"))
    for name, kind in {"file": str, "columns": list, **_READING}.items():
        if name in options and not isinstance(options[name], kind):  # type: ignore[arg-type]
            raise JaxlinkError(f"{plain(key)}.{name} cannot be {quoted(options[name])}.")
    file, names = options.pop("file"), options.pop("columns")
    with at_key(f"{key}.file"):
        table = read_table(folder.absolute() / Path(file).expanduser(), **options)
    with at_key(f"{key}.columns"):
        found = [find_column(table, name) for name in names]
        if not found or len(set(found)) < len(found):
            raise JaxlinkError("List one or more columns, each once.")
        values = np.column_stack([number_or_yes_no(table, name).values for name in found])
    complete = ~np.isnan(values).any(axis=1)
    notes = list(table.attrs["notes"])
    if not complete.all():
        notes.append(f"{np.sum(~complete):,} row(s) with a missing covariate are not resampled.")
    for note in notes:
        warn(f"{plain(file)}: {note}")
    return Resampled(values[complete])


# Read a study file.


STUDY_FILE_VERSION = 1
_OPTIONS = ("reps", "seed", "precision", "reference")


def read_study(path: str | os.PathLike[str]) -> StudyPlan:
    r"""Read and check a study file.

    Args:
        path: A TOML file.

    Returns:
        Its scenarios, methods and settings, for `simulate`.

    Examples:
        >>> from pathlib import Path
        >>> text = 'version = 1\nmethods = ["naive"]\nscenario.design = "E"'
        >>> _ = Path("study.toml").write_text(text)
        >>> list(jl.read_study("study.toml").methods)
        ['naive']
    """
    with settings_in(path, STUDY_FILE_VERSION) as settings:
        return _plan(settings, Path(path).expanduser().parent)


def _plan(file: dict[str, Any], folder: Path) -> StudyPlan:
    checked_table(file, "", ("version", *_OPTIONS, "methods", "scenario", "grid"))
    if "scenario" not in file:
        raise JaxlinkError('There is no [scenario]. The shortest one is design = "E".')
    scenarios = scenarios_in(file["scenario"], file.get("grid", {}), folder)
    with at_key("methods"):
        methods = labelled_methods(file.get("methods"), scenarios)
    return StudyPlan(scenarios, methods, **{key: file[key] for key in _OPTIONS if key in file})
