"""A command prints the same on every run, whatever its cache of kernels holds."""

import os
import subprocess
import sys

import numpy as np
import pytest
from support import linked

pytestmark = pytest.mark.slow
METHODS = ["naive", "reviewed", "chipperfield", "optimal", "augmented", "mixture", "chambers"]


@pytest.fixture
def command(tmp_path):
    def run(*arguments, **environment):
        environment = (
            os.environ | {"JAXLINK_CACHE": "cache", "JAXLINK_COMPILE": "always"} | environment
        )
        environment.pop("TF_CPP_MIN_LOG_LEVEL", None)  # Importing JAX set it.
        line = [sys.executable, "-m", "jaxlink", *arguments]
        done = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout, done.stderr

    return run


@pytest.mark.parametrize("terms", [2, 8, 20])
def test_every_method_runs_twice_from_one_cache(command, tmp_path, terms):
    noise = np.random.default_rng(1).normal(size=(terms - 2, 6000))
    columns = {"a": None, **{f"z{i}": values for i, values in enumerate(noise)}}
    table = linked(n=6000, rate=0.4)
    table.assign(**{k: v for k, v in columns.items() if k != "a"}).to_csv(tmp_path / "links.csv")
    line = ("compare", "links.csv", f"y ~ {' + '.join(columns)}", "--review", "is_match")
    first = command(*line)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*-cache")}
    assert kept and "skipped" not in first[0] and all(name in first[0] for name in METHODS)
    assert command(*line) == first
    assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*-cache")} == kept


def test_a_damaged_cache_and_the_cache_of_jax_do_no_harm(command, tmp_path):
    linked().to_csv(tmp_path / "links.csv")
    line = ("fit", "links.csv", "y ~ a + b", "--review", "is_match", "--method", "mixture")
    expected = command(*line)
    kernel = max(tmp_path.glob("cache/*-cache"), key=os.path.getsize)
    whole = kernel.read_bytes()
    for damaged in (whole[:-9], whole[:5000] + bytes(10) + whole[5010:]):
        kernel.write_bytes(damaged)
        assert command(*line) == expected
    for _ in range(2):
        assert command(*line, JAX_COMPILATION_CACHE_DIR="jax") == expected
    assert command(*line, JAXLINK_CACHE="links.csv/no") == expected
