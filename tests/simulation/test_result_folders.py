import errno
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.simulation.study import jobs as simulate_jobs

VERSION_1 = Path(__file__).parent / "version1"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_60_and_then_40_replicates_are_the_same_100(run, assert_same, tmp_path):
    run(reps=60, out=tmp_path)
    first = contents(tmp_path / "chunks")
    assert_same(run(reps=100, out=tmp_path), run(reps=100))
    assert_same(jl.load_study(tmp_path), run(reps=100))
    assert first.items() < contents(tmp_path / "chunks").items()
    plain_parquet = pd.read_parquet(tmp_path / "chunks")
    for column in ("scenario", "replicate", "method", "term", "estimate", "se"):
        assert plain_parquet[column].tolist() == run(reps=100).estimates[column].tolist()


def test_fewer_reps_compute_nothing_and_lose_nothing(run, assert_same, tmp_path, monkeypatch):
    run(out=tmp_path, chunk_size=25)
    before, expected = contents(tmp_path), run(reps=30)
    monkeypatch.setattr(simulate_jobs, "run_replicates", None)
    assert_same(run(reps=30, out=tmp_path), expected)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"scenario": jl.Scenario.design("E", n=2001)}, "n is 2000, not 2001"),
        ({"scenario": jl.Scenario.design("E", beta=(-0.5, 1 + 1e-9))}, "beta differs"),
        ({"scenario": jl.Scenario.design("E", review_rate=0.2)}, "review_rate is 0.1, not 0.2"),
        ({"scenario": ["E", "E"]}, "it has 1 scenario(s), not 2"),
        ({"methods": ["naive"]}, "its methods are 'naive', 'reviewed'"),
        (
            {"methods": {"naive": "naive", "reviewed": "naive"}},
            "'reviewed' is reviewed by today's names, not naive",
        ),
        ({"precision": "float32"}, "its precision is float64, not float32"),
    ],
)
def test_a_changed_study_is_refused_and_the_results_untouched(run, tmp_path, change, message):
    run(out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jl.JaxlinkError, match=re.escape(message)):
        run(reps=200, out=tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_users_function_is_compared_by_its_results(run, tmp_path):
    def scenario(slope):
        return jl.Scenario.design("E", match_rate=lambda x: 0.7 - slope * x[0])

    expected = run(scenario(0.1), out=tmp_path).summary()
    before = contents(tmp_path)
    for reps in (100, 200):
        with pytest.raises(jl.JaxlinkError, match="'naive' now gives other estimates"):
            run(scenario(0.101), reps=reps, out=tmp_path)
    assert contents(tmp_path) == before
    loaded = jl.load_study(tmp_path)
    assert loaded.summary().equals(expected)
    with pytest.raises(jl.JaxlinkError, match="keeps neither a user's functions"):
        loaded.replicate(0)
    assert run(scenario(0.1), reps=200, out=tmp_path).summary()["reps"][0] == 200


@pytest.mark.slow
def test_changed_covariate_rows_are_refused_and_never_stored(run, tmp_path):
    def scenario(last):
        return jl.Scenario(n=50, covariates=jl.Resampled([-1, 0, 0.7654321, last]))

    run(scenario(1), "naive", out=tmp_path)
    assert b"7654321" not in (tmp_path / "study.json").read_bytes()
    with pytest.raises(jl.JaxlinkError, match=r"covariates is resampled\(4 rows"):
        run(scenario(1.001), "naive", out=tmp_path)


def flip_a_byte(path, _):
    data = bytearray(path.read_bytes())
    data[len(data) // 4] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_byte,
        lambda path, _: path.write_bytes(path.read_bytes()[:-40]),
        lambda path, _: path.write_bytes(b""),
        lambda path, neighbour: shutil.copy(neighbour, path),
    ],
)
def test_a_damaged_chunk_is_set_aside_and_computed_again(run, assert_same, tmp_path, damage):
    run(out=tmp_path, chunk_size=25)
    chunks = sorted((tmp_path / "chunks").iterdir())
    damage(chunks[1], chunks[2])
    damaged = chunks[1].read_bytes()
    with pytest.warns(jl.JaxlinkWarning, match=f"75 of its 100 .* Damaged: '{chunks[1].name}'"):
        partial = jl.load_study(tmp_path)
    assert set(partial.estimates["replicate"]) == {*range(25), *range(50, 100)}
    with pytest.warns(jl.JaxlinkWarning, match="damaged chunk is computed again"):
        assert_same(run(out=tmp_path), run())
    assert_same(jl.load_study(tmp_path), run())
    assert damaged in contents(tmp_path / "chunks").values()


@pytest.mark.parametrize("room", [0, 1, 3])
def test_a_full_disk_stops_the_run_and_loses_nothing(run, assert_same, tmp_path, monkeypatch, room):
    writes = iter(range(room))

    def fsync(_):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(jl.JaxlinkError, match="No space left on device"):
            run(out=tmp_path, chunk_size=25)
    assert len([path for path in contents(tmp_path) if path.name != ".lock"]) == room
    if room:
        with pytest.warns(jl.JaxlinkWarning, match=f"holds {25 * (room - 1)} of its 100"):
            assert "naive" in repr(jl.load_study(tmp_path))
    assert_same(run(out=tmp_path), run())


def test_an_interrupted_run_stores_what_it_had_finished(run, tmp_path, monkeypatch):
    original = simulate_jobs.run_replicates

    def interrupted(scenario, methods, seed, first, **rest):
        if first >= 2048:
            raise KeyboardInterrupt
        return original(scenario, methods, seed, first, **rest)

    monkeypatch.setattr(simulate_jobs, "run_replicates", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(reps=5000, out=tmp_path)
    with pytest.warns(jl.JaxlinkWarning, match="holds 2,048 of its 5,000"):
        jl.load_study(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("thesis.tex", "", "holds 'thesis.tex' but no study.json"),
        ("study.json", "[1, 2]", "damaged, edited, or not jaxlink's"),
        ("study.json", '{"format_version": 1', "damaged, edited, or not jaxlink's"),
        ("study.json", '{"format_version": 2}', "format version 2, and this jaxlink reads up to 1"),
    ],
)
def test_a_folder_of_something_else_is_left_alone(run, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(jl.JaxlinkError, match=message):
        run(out=tmp_path)
    with pytest.raises(jl.JaxlinkError, match="is a file"):
        run(out=tmp_path / name)
    with pytest.raises(jl.JaxlinkError):
        jl.load_study(tmp_path)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


def test_editing_the_manifest_does_not_let_another_seed_in(run, tmp_path):
    run(out=tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    manifest["study"]["seed"] = 1
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    with pytest.raises(jl.JaxlinkError, match="damaged, edited"):
        run(out=tmp_path, seed=1)


def test_a_folder_of_format_version_1_opens_whole_and_resumes(tmp_path):
    folder = shutil.copytree(VERSION_1 / "results", tmp_path / "results")
    stored, expected = jl.load_study(folder), pd.read_csv(folder / "summary.csv")
    pd.testing.assert_frame_equal(stored.summary(), expected, check_dtype=False)
    assert stored.replicate(2, scenario=1)["count"].sum() == 1000
    assert stored.versions[0]["jaxlink"] == "0.1.0"

    plan = jl.read_study(VERSION_1 / "study.toml")
    extended, fresh = jl.simulate(plan, reps=12, out=folder), jl.simulate(plan, reps=12)
    np.testing.assert_allclose(extended.estimates["estimate"], fresh.estimates["estimate"], 1e-7)
    assert len(jl.load_study(folder).estimates) == 2 * 12 * 2 * 2
