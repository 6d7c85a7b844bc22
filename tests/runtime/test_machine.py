"""Random draws, chunks and cores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlink.runtime import random
from jaxlink.runtime.batching import chunk_lanes
from jaxlink.runtime.cores import usable_cores


@pytest.mark.parametrize(("seed", "shape"), [(0, (7,)), (2**31 - 1, (3, 5001))])
def test_draws_are_those_of_jax(seed, shape):
    key = jax.random.fold_in(jax.random.key(seed), 3)
    assert np.array_equal(random.bits(key, shape), jax.random.bits(key, shape, jnp.uint32))
    drawn = jax.jit(random.normal, static_argnums=1)(key, shape)
    assert np.array_equal(drawn, jax.random.normal(key, shape, jnp.float32))


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_a_chunk_of_wide_data_holds_fewer_data_sets(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    assert chunk_lanes(2048, 8) == 16 * chunk_lanes(2048, 128) and chunk_lanes(10**8, 50) == 1


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/app", {"pod/cpu.max": "50000 100000", "pod/app/cpu.max": "max 100000"}, 1),
        ("3:cpu,cpuacct:/gone", {"cpu,cpuacct/cpu.cfs_quota_us": "400000"}, 4),
        ("3:cpuacct,cpu:/docker/1", {"cpu,cpuacct/cpu.cfs_quota_us": "200000"}, 2),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "100", "cpu/cpu.cfs_period_us": "20"}, 5),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 64),
    ],
)
def test_a_containers_quota_limits_the_threads(groups, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    files = {
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        **files,
        "../../../proc/self/cgroup": groups,
    }
    for name, text in files.items():
        (path := (tmp_path / "sys/fs/cgroup" / name).resolve()).parent.mkdir(
            parents=True, exist_ok=True
        )
        path.write_text(text + "\n")
    assert usable_cores(tmp_path) == cores
