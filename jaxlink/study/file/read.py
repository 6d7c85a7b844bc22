"""Read a study file: TOML that holds values only, so that opening one never runs code."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.study.file.keys import at_key, checked_table
from jaxlink.study.file.scenarios import scenarios_in
from jaxlink.study.plan import StudyPlan, labelled_methods

STUDY_FILE_VERSION = 1
_OPTIONS = ("reps", "seed", "precision", "reference")


def read_study(path: str | os.PathLike[str]) -> StudyPlan:
    """Read and check a study file. Pass the result to `simulate`."""
    file = Path(path).expanduser()
    try:
        return _plan(tomllib.loads(_decoded(file.read_bytes())), file.parent)
    except OSError as error:
        raise JaxlinkError(f"Cannot read {plain(path)}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise JaxlinkError(f"{plain(path)} is not valid TOML: {error}.") from None
    except JaxlinkError as refusal:
        raise JaxlinkError(f"{plain(path)}: {refusal}") from None


def _decoded(data: bytes) -> str:
    """TOML is UTF-8, but Windows editors and shells add a byte-order mark or write UTF-16."""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise JaxlinkError(f"Line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _plan(file: dict[str, Any], folder: Path) -> StudyPlan:
    version = file.get("version")
    if type(version) is not int or version < 1:
        raise JaxlinkError(f"The file must start with version = {STUDY_FILE_VERSION}.")
    if version > STUDY_FILE_VERSION:
        raise JaxlinkError(
            f"version is {version}, and this jaxlink reads up to {STUDY_FILE_VERSION}. Upgrade it."
        )
    checked_table(file, "", ("version", *_OPTIONS, "methods", "scenario", "grid"))
    if "scenario" not in file:
        raise JaxlinkError('There is no [scenario]. The shortest one is design = "E".')
    scenarios = scenarios_in(file["scenario"], file.get("grid", {}), folder)
    with at_key("methods"):
        methods = labelled_methods(file.get("methods"), scenarios)
    return StudyPlan(scenarios, methods, **{key: file[key] for key in _OPTIONS if key in file})
