"""A result folder: reading it, resuming from it and adding to it."""

import hashlib
import json
import os
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, plain, quoted
from jaxlink.methods.augmented.stored import in_todays_options
from jaxlink.runtime.batching import concatenate
from jaxlink.simulation.study.jobs import Finished, Job, Versions, blank_results, fill, missing_runs
from jaxlink.simulation.study.record import (
    ScenarioRecord,
    StudyRecord,
    has_functions,
    in_words,
    method_of,
)
from jaxlink.simulation.study.replicates import Replicates
from jaxlink.tables.write.whole import DRAFTS, whole_file

# study.json: which study a result folder holds, and what computed it.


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


# A chunk: one Parquet file with a run of replicates of one scenario.


_NAME = re.compile(r"(\d+)-(\d+)-(\d+)\.parquet")
_DIGEST = b"jaxlink.sha256"


def chunks_in(folder: Path) -> dict[Job, Path]:
    paths = sorted(folder.iterdir()) if folder.exists() else []
    found = ((_NAME.fullmatch(path.name), path) for path in paths)
    return {Job(*map(int, name.groups())): path for name, path in found if name}


def write_chunk(folder: Path, manifest: Manifest, job: Job, results: Replicates) -> None:
    scenario = manifest.study.scenarios[job.scenario]
    reps, methods, terms = results.params.shape
    method, term = np.tile(np.indices((methods, terms), np.int32).reshape(2, -1), reps)
    columns = {
        "scenario": pa.DictionaryArray.from_arrays(np.zeros_like(term), [scenario.label]),
        "replicate": np.repeat(np.arange(job.first, job.stop, dtype=np.int64), methods * terms),
        "method": pa.DictionaryArray.from_arrays(method, list(manifest.study.methods)),
        "term": pa.DictionaryArray.from_arrays(term, scenario.terms),
        "estimate": results.params.astype(np.float64).ravel(),
        "se": results.bse.astype(np.float64).ravel(),
        "status": np.repeat(results.status.astype(np.int8), terms),
    }
    with whole_file(
        folder / f"{job.scenario:04d}-{job.first:010d}-{job.stop:010d}.parquet"
    ) as file:
        pq.write_table(
            pa.table(columns, metadata={_DIGEST: _chunk_digest(manifest, job, results)}),
            file,
            use_dictionary=["scenario", "method", "term", "status"],
            column_encoding={"replicate": "DELTA_BINARY_PACKED"},
            write_page_checksum=True,
        )


def read_chunk(path: Path, manifest: Manifest, job: Job) -> Replicates | None:
    """None if the file is damaged, renamed, or from another study."""
    data = path.read_bytes()
    try:
        table = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read()
        params, bse, status = (
            table[name].to_numpy().reshape(job.size, len(manifest.study.methods), -1)
            for name in ("estimate", "se", "status")
        )
        results = Replicates(params, bse, status[:, :, 0])
        is_sound = table.schema.metadata[_DIGEST] == _chunk_digest(manifest, job, results)
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        return None
    return results if is_sound else None


def _chunk_digest(manifest: Manifest, job: Job, results: Replicates) -> bytes:
    digest = hashlib.sha256(f"{manifest.id} {job.scenario} {job.first} {job.stop}".encode())
    for part, kind in zip(results, ("<f8", "<f8", "i1"), strict=True):
        digest.update(np.ascontiguousarray(part, kind).data)
    return digest.hexdigest().encode()


# A result folder


_CHUNKS = "chunks"
_LOCK = ".lock"
_LITTER = (_LOCK, DRAFTS, ".DS_Store", "Thumbs.db", "desktop.ini")
_SECONDS_PER_CHUNK = 3.0
_MOST_ESTIMATES_PER_CHUNK = 2**20
_REPLAYED, _REPLAYED_ROWS = 128, 2**20
# In standard errors: above the rounding of another machine, below the effect of one changed link.
_REPLAY_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}


def read_folder(path: str | os.PathLike[str]) -> tuple[Manifest, list[Replicates], list[Path]]:
    """The manifest, the results of each scenario, and the chunks that were damaged."""
    folder = Path(path).expanduser()
    with _explaining("read", folder):
        if not (folder / MANIFEST).exists():
            raise JaxlinkError(f"{plain(folder)} is not a result folder: it has no {MANIFEST}.")
        manifest = read_manifest(folder)
        methods, scenarios = len(manifest.study.methods), manifest.study.scenarios
        results = [blank_results(manifest.reps, methods, len(each.terms)) for each in scenarios]
        return manifest, results, _load(folder, manifest, results)[1]


def _locked(folder: Path) -> filelock.AcquireReturnProxy:
    """The operating system holds the lock, so a killed run leaves none behind."""
    lock = filelock.FileLock(folder / _LOCK, fallback_to_soft=False, preserve_lock_file=True)
    try:
        return lock.acquire(blocking=False)
    except filelock.Timeout:
        raise JaxlinkError(
            f"Another run is writing to {plain(folder)}. Wait for it, or stop it."
        ) from None


@contextmanager
def writable_folder(path: str | os.PathLike[str], study: StudyRecord) -> Iterator["Folder"]:
    """Lock a folder that is new, empty, or holds this very study."""
    if not os.fspath(path):
        raise JaxlinkError("The name of the result folder is empty.")
    place = Path(path).expanduser()
    with ExitStack() as stack:
        with _explaining("write to", place):
            _refuse_foreign(place)
            place.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(place))
            folder = Folder(place, study)
        try:
            yield folder
        except BaseException:
            # Keep what is finished, without hiding why the run stopped.
            with suppress(JaxlinkError):
                folder.flush()
            raise
        folder.flush()


class Folder:
    """A locked result folder. Nothing in it changes until `resume` has accepted the study."""

    def __init__(self, path: Path, study: StudyRecord) -> None:
        self.path, self._reference = path, study.reference
        self._manifest = Manifest(secrets.token_hex(16), 0, [], study)
        self._waiting: list[tuple[Job, Replicates]] = []
        self._flushed_at = time.monotonic()
        if (path / MANIFEST).exists():
            self._manifest = read_manifest(path)
            if difference := first_difference(self._manifest.study, study):
                raise self._refusal(difference)

    @property
    def versions(self) -> list[Versions]:
        return self._manifest.versions

    def resume(
        self, results: list[Replicates], run: Callable[[list[Job]], Finished], known: list[Versions]
    ) -> None:
        """Fill `results` with what is stored, once it is sure that `run` would give the same.

        `known` holds the versions that `run` will use, which a cluster cannot say in advance.
        """
        old, study = self._manifest, self._manifest.study
        with _explaining("read", self.path):
            samples, damaged = _load(self.path, old, results)
        has_work = bool(missing_runs(results))
        parts = [study.methods, *(scenario.settings for scenario in study.scenarios)]
        if has_work or any(map(has_functions, parts)):
            self._replay(samples, run)
        self._manifest = replace(
            old,
            reps=max(old.reps, len(results[0].status)),
            versions=old.versions + [v for v in known if has_work and v not in old.versions],
            study=replace(study, reference=self._reference),
        )
        with _explaining("write to", self.path):
            if self._manifest != old:
                write_manifest(self.path, self._manifest)
            (self.path / _CHUNKS).mkdir(exist_ok=True)
            for draft in (self.path / _CHUNKS).glob(DRAFTS):
                draft.unlink()
            for path in damaged:
                # Readers of Parquet folders pass over names that start with an underscore.
                aside = path.replace(path.with_name(f"_{path.name}.damaged"))
                message = f"A damaged chunk is computed again. It was moved to {plain(aside)}."
                warn(message, stacklevel=4)

    def add(self, job: Job, found: Replicates, versions: Versions, *, at_once: bool) -> None:
        """Gather neighbouring jobs for a few seconds, so that files are neither tiny nor late."""
        if versions not in self.versions:
            self._manifest = replace(self._manifest, versions=[*self.versions, versions])
            with _explaining("write to", self.path):
                write_manifest(self.path, self._manifest)
        if self._waiting:
            last = self._waiting[-1][0]
            if (last.scenario, last.stop) != (job.scenario, job.first):
                self.flush()
        self._waiting.append((job, found))
        estimates = (job.stop - self._waiting[0][0].first) * found.params[0].size
        is_late = time.monotonic() - self._flushed_at >= _SECONDS_PER_CHUNK
        if at_once or is_late or estimates >= _MOST_ESTIMATES_PER_CHUNK:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            jobs, parts = zip(*waiting, strict=True)
            whole = jobs[0]._replace(stop=jobs[-1].stop)
            with _explaining("write to", self.path):
                write_chunk(self.path / _CHUNKS, self._manifest, whole, concatenate(parts))
            self._flushed_at = time.monotonic()

    def _replay(self, samples: dict[Job, Replicates], run: Callable[[list[Job]], Finished]) -> None:
        """Compute some stored replicates again: this sees changes of code, as settings cannot."""
        study = self._manifest.study
        again: dict[int, list[Replicates]] = {}
        for job, found, _ in run(list(samples)):
            again.setdefault(job.scenario, []).append(found)
        for job, old in samples.items():
            new = concatenate(again[job.scenario])
            moved = np.abs([new.params - old.params, new.bse - old.bse])
            differs = (moved > _REPLAY_TOLERANCE[study.precision] * old.bse).any(axis=3)
            differs |= (new.status == 0) != (old.status == 0)
            # A fit on the brink of failing may come out otherwise on another machine.
            estimates, errors = differs.sum(axis=1) > job.size // 50
            for column in np.flatnonzero(estimates | errors):
                what = "estimates" if estimates[column] else "standard errors"
                raise self._refusal(
                    f"{quoted(list(study.methods)[column])} now gives other {what} in scenario "
                    f"{quoted(study.scenarios[job.scenario].label)}, so a function in the study "
                    "or the software has changed"
                )

    def _refusal(self, difference: str) -> JaxlinkError:
        return JaxlinkError(
            f"{plain(self.path)} holds another study: {plain(difference)}. Its results are "
            "untouched. Undo the change, or choose another folder."
        )


def _load(
    folder: Path, manifest: Manifest, results: list[Replicates]
) -> tuple[dict[Job, Replicates], list[Path]]:
    """Fill `results`. Return the first few stored replicates of each scenario, and the damage."""
    samples: dict[int, tuple[Job, Replicates]] = {}
    damaged = []
    for job, path in chunks_in(folder / _CHUNKS).items():
        if job.scenario in samples and job.first >= len(results[job.scenario].status):
            continue
        if (found := read_chunk(path, manifest, job)) is None:
            damaged.append(path)
            continue
        fill(results, job, found)
        if job.scenario not in samples:
            rows = manifest.study.scenarios[job.scenario].settings["n"]
            count = min(_REPLAYED, 1 + _REPLAYED_ROWS // rows)
            few = Replicates(*(part[:count].copy() for part in found))
            samples[job.scenario] = job._replace(stop=job.first + len(few.status)), few
    return dict(samples.values()), damaged


def _refuse_foreign(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise JaxlinkError(f"{plain(folder)} is a file. The results need a folder.")
    if (folder / MANIFEST).exists():
        read_manifest(folder)
    elif folder.exists():
        for entry in sorted(folder.iterdir()):
            if not any(map(entry.match, _LITTER)):
                raise JaxlinkError(
                    f"{plain(folder)} holds {quoted(entry.name)} but no {MANIFEST}, so it is not a "
                    "result folder. Choose a new or empty one."
                )


@contextmanager
def _explaining(action: str, folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise JaxlinkError(
            f"Cannot {action} {plain(folder)}: {error.strerror or error}. Any results stored so "
            "far are safe. Put that right, and the same command carries on from them."
        ) from None
