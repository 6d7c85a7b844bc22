"""A result folder that release 0.1.0 wrote must open whole.

It holds what `jaxlink simulate study.toml --out results` wrote at commit ca6f1df, less the report.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxlink as jl

STUDY = Path(__file__).with_name("seven_methods")
METHODS = ["naive", "reviewed", "chipperfield", "optimal", "augmented", "mixture", "chambers"]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STUDY / "results", tmp_path / "results")


def assert_holds_the_stored_replicates(study):
    columns = ["replicate", "method", "term", "estimate", "se"]
    found = study.estimates.query("replicate < 3")[columns]
    stored = pd.read_parquet(STUDY / "results" / "chunks")[columns]
    assert len(stored) == 3 * len(METHODS) * 2
    assert found.to_numpy().tolist() == stored.to_numpy().tolist()


def test_it_opens_whole(folder):
    study, summary = jl.load_study(folder), pd.read_csv(folder / "summary.csv")
    assert study.methods == METHODS
    assert_holds_the_stored_replicates(study)
    pd.testing.assert_frame_equal(study.summary()[summary.columns], summary, check_dtype=False)
    assert len(study.replicate(2)) == 1500


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_it_says_why_it_cannot_be_extended(folder):
    with pytest.raises(
        jl.JaxlinkError, match="'augmented' is augmented:efficient by today's names"
    ):
        jl.simulate(jl.read_study(STUDY / "study.toml"), reps=5, out=folder)
    assert_holds_the_stored_replicates(jl.load_study(folder))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_all_but_the_corrected_errors_come_out_as_stored(folder):
    study = jl.load_study(folder)
    stored = study.estimates
    methods = {name: name for name in METHODS} | {"augmented": "augmented:efficient"}
    fresh = jl.simulate(jl.read_study(STUDY / "study.toml"), methods).estimates
    corrected = stored["method"] == "augmented"
    added = (fresh["se"] / stored["se"])[corrected] ** 2 - 1
    assert added.between(0.002, 0.02).all()
    fresh.loc[corrected, "se"] = stored["se"]
    # Normal covariates are drawn in float32, whose last bit can depend on the processor.
    pd.testing.assert_frame_equal(stored, fresh, rtol=1e-6, atol=1e-7)
