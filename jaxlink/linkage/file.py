"""Linkage files: the options of a linkage, as TOML."""

import datetime
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain, quoted
from jaxlink.inputs import LINKAGE, LINKAGE_INPUTS, Kind
from jaxlink.linkage.episodes import SCALES
from jaxlink.linkage.follow_up import ARGUMENTS
from jaxlink.linkage.further import further_links
from jaxlink.linkage.if_unlinked import stated_pairs
from jaxlink.tables.read.toml import settings_in
from jaxlink.tables.write.files import check_folder
from jaxlink.tables.write.whole import output_file

VERSION = 1
_HEADING = "# How a table was linked. Give this file to any jaxlink command as --linkage.\n"
_STEPS = {"follow_up": ARGUMENTS, "split": tuple(SCALES)}
Steps = Mapping[str, Mapping[str, Any]]  # the arguments of those methods of a linkage


def read_options(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Steps]:
    with settings_in(path, VERSION) as settings:
        del settings["version"]
        options = _keyed(settings)
        steps = {name: _step(name, options.pop(name)) for name in _STEPS if name in options}
        options = LINKAGE.given(options)
        for name, value in options.items():
            if not is_storable(name, value):
                raise JaxlinkError(f"{name} cannot be {quoted(value)}.")
        return options, steps


def _keyed(settings: Mapping[str, object]) -> dict[str, object]:
    """People type a key as they would its flag."""
    return {key.replace("-", "_"): value for key, value in settings.items()}


def _step(name: str, settings: object) -> dict[str, object]:
    if not isinstance(settings, Mapping) or _keyed(settings).keys() - _STEPS[name]:
        raise JaxlinkError(f"[{name}] is a table whose keys are {', '.join(_STEPS[name])}.")
    return _keyed(settings)


def write_options(
    options: Mapping[str, object], steps: Steps, path: str | os.PathLike[str]
) -> None:
    check_name(path)
    stored = {name: _plain(value) for name, value in options.items()}
    if isinstance(stored.get("if_unlinked"), str | list):  # as the command line gives it
        stored["if_unlinked"] = dict(stated_pairs(stored["if_unlinked"]))
    if refused := [name for name, value in stored.items() if not is_storable(name, value)]:
        raise JaxlinkError(
            f"{refused[0]} holds a value for each row, and a linkage file holds no data. Make it a "
            "column of the table, and give the column's name."
        )
    for name, step in steps.items():
        edges = {
            key: value.tolist() for key, value in step.items() if isinstance(value, np.ndarray)
        }
        stored |= {name: _plain({**step, **edges})} if step else {}
    with output_file(path) as file:
        file.write((_HEADING + tomli_w.dumps({"version": VERSION, **stored})).encode())


def check_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".toml":
        raise JaxlinkError(f"The name of a linkage file must end in .toml, not {plain(path)}.")
    check_folder(path)


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.shape == (2,)):
        return [_plain(part) for part in value]
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def is_storable(name: str, value: object) -> bool:
    """Whether it is names of columns, and numbers where one may stand for every row."""
    declared, value = LINKAGE_INPUTS[name], _plain(value)
    if name == "also":
        links = further_links(value)
        return all(is_storable(option, own) for each in links for option, own in each.items())
    if name == "calibrate":
        return isinstance(value, str | dict)
    if name == "if_unlinked" and isinstance(value, dict):
        return all(isinstance(part, str | int | float) for part in value.values())
    is_list = declared.kind is Kind.PAIR or name in ("review", "if_unlinked", "brings")
    parts = value if is_list and isinstance(value, list) else [value]
    kinds = (str, int, float) if declared.single else (str,)
    return bool(parts) and all(type(part) in kinds for part in parts)


def storable(options: Mapping[str, object]) -> dict[str, object]:
    """Those of a call's options that a linkage file could hold."""
    return {n: _plain(v) for n, v in options.items() if n in LINKAGE_INPUTS and is_storable(n, v)}
