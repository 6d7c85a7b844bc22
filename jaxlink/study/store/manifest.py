"""study.json: which study a result folder holds, and what computed it."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxlink.correction.augmented.stored import in_todays_options
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, plain, quoted
from jaxlink.io.write.whole import whole_file
from jaxlink.study.jobs import Versions
from jaxlink.study.record import ScenarioRecord, StudyRecord, has_functions, in_words, method_of

FORMAT_VERSION = 1
MANIFEST = "study.json"


@dataclass(frozen=True)
class Manifest:
    id: str  # random, and part of every chunk's digest
    reps: int  # the most that any run has asked for
    versions: list[Versions]
    study: StudyRecord


def write_manifest(folder: Path, manifest: Manifest) -> None:
    content: dict[str, Any] = {"format_version": FORMAT_VERSION, **asdict(manifest)}
    text = json.dumps(content | {"sha256": _digest(content)}, indent=1)
    with whole_file(folder / MANIFEST) as file:
        file.write(f"{text}\n".encode())


def read_manifest(folder: Path) -> Manifest:
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
        version = content["format_version"]
        if version <= FORMAT_VERSION and content.pop("sha256") == _digest(content):
            study = content["study"]
            study["scenarios"] = [ScenarioRecord(**each) for each in study["scenarios"]]
            study["methods"] = {n: in_todays_options(m) for n, m in study["methods"].items()}
            return Manifest(
                content["id"], content["reps"], content["versions"], StudyRecord(**study)
            )
    except (ValueError, KeyError, TypeError):
        version = FORMAT_VERSION
    if version > FORMAT_VERSION:
        raise JaxlinkError(
            f"{plain(folder)} is in format version {version}, and this jaxlink reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxlink."
        )
    raise JaxlinkError(
        f"{plain(folder / MANIFEST)} is damaged, edited, or not jaxlink's. Restore it from a copy, "
        "or choose another folder. Any chunks can still be read as plain Parquet."
    )


def first_difference(stored: StudyRecord, wanted: StudyRecord) -> str | None:
    """In words, a change that would make the two studies' results differ in meaning."""
    for name in ("seed", "precision"):
        if (old := getattr(stored, name)) != (new := getattr(wanted, name)):
            return f"its {name} is {old}, not {new}"
    if list(stored.methods) != list(wanted.methods):
        return f"its methods are {listed(list(stored.methods), 12)}, in that order"
    for label, options in stored.methods.items():
        if options != wanted.methods[label]:
            return f"its method {quoted(label)} {_other_than(options, wanted.methods[label])}"
    if len(stored.scenarios) != len(wanted.scenarios):
        return f"it has {len(stored.scenarios)} scenario(s), not {len(wanted.scenarios)}"
    for old, new in zip(stored.scenarios, wanted.scenarios, strict=True):
        for name in old.settings | new.settings:
            before, after = old.settings.get(name), new.settings.get(name)
            if not _same(before, after):
                words = in_words(before), in_words(after)
                change = f"is {words[0]}, not {words[1]}" if len({*words}) > 1 else "differs"
                return f"in scenario {quoted(old.label)}, {name} {change}"
        if not np.allclose(old.truth, new.truth, rtol=1e-6):
            return f"scenario {quoted(old.label)} had another target than a perfect linkage's"
        if old.label != new.label:
            return f"its scenario {quoted(old.label)} is now called {quoted(new.label)}"
    return None


def _other_than(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    if not (has_functions(stored) or has_functions(wanted)):
        old, new = (method_of(each).label for each in (stored, wanted))
        if old != new:
            return f"is {old} by today's names, not {new}"
    return "is another estimator, or has other options"


def _same(old: object, new: object) -> bool:
    """Equal, but for the rounding that differs between machines."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_same(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return abs(old - new) <= 1e-13 * abs(old)
    return bool(old == new)


def _digest(content: dict[str, object]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
