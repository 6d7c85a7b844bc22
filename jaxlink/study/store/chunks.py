"""A chunk: one Parquet file with a run of replicates of one scenario."""

import hashlib
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxlink.io.write.whole import whole_file
from jaxlink.study.jobs import Job
from jaxlink.study.replicates import Replicates
from jaxlink.study.store.manifest import Manifest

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
            pa.table(columns, metadata={_DIGEST: _digest(manifest, job, results)}),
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
        is_sound = table.schema.metadata[_DIGEST] == _digest(manifest, job, results)
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        return None
    return results if is_sound else None


def _digest(manifest: Manifest, job: Job, results: Replicates) -> bytes:
    digest = hashlib.sha256(f"{manifest.id} {job.scenario} {job.first} {job.stop}".encode())
    for part, kind in zip(results, ("<f8", "<f8", "i1"), strict=True):
        digest.update(np.ascontiguousarray(part, kind).data)
    return digest.hexdigest().encode()
