import base64
import io
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.cli.main import main

ODD_NAME = r"<b>$\oops{$</b> 漢"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def study(run):
    return run(jl.grid("E", n=[8000, 2000, 4000], review_rate=[0.1, 0.3]), reps=200)


def test_a_grid_plot_shows_the_summary_with_its_errors(study):
    figure = jl.plot_study(study, "efficiency", methods=["reviewed"], reference="naive")
    assert [axes.get_title() for axes in figure.axes] == ["review rate 0.1", "review rate 0.3"]
    axes = figure.axes[1]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["2,000", "4,000", "8,000"]
    rows = study.summary(reference="naive").sort_values("n")
    rows = rows.query("method == 'reviewed' and term == 'x1' and review_rate == 0.3")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), rows["rel_efficiency"])
    bars = np.array(axes.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(np.diff(bars).ravel(), 2 * 1.96 * rows["rel_efficiency_mcse"])
    assert "matplotlib.pyplot" not in sys.modules or figure.canvas.manager is None


def test_each_method_can_have_its_own_reference(study):
    references = {"naive": "reviewed", "reviewed": "naive"}
    figure = jl.plot_study(study, "mse", reference=references, x="review_rate", term="Intercept")
    first, second = (
        line.get_ydata() for line in figure.axes[0].lines if line.get_linewidth() == 1.4
    )
    np.testing.assert_allclose(first * second, [1, 1])
    assert figure.legends[0].get_texts()[0].get_text() == "naive against reviewed"


def test_the_intervals_of_a_zip_plot_cover_as_the_summary_says(study):
    axes = jl.plot_study(study, "zip", scenario=1, methods="reviewed").axes[0]
    low, high = np.array(axes.collections[0].get_segments())[:, :, 0].T
    covers = (low <= 0) & (high >= 0)
    row = study.summary().query("method == 'reviewed' and term == 'x1'").iloc[1]
    assert covers.mean() == row["coverage"] < 1
    assert (np.sort(covers)[::-1] == covers).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pie"}, "Unknown plot 'pie'"),
        ({"term": "age"}, "has the term 'age'"),
        ({"methods": ["optimal"]}, "Choose methods from"),
        ({"x": "match_rate"}, "what varies is: 'n', 'review_rate'"),
        ({"kind": "zip", "x": "n"}, "Leave x out"),
        ({"scenario": 6}, "Choose a scenario"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(study, options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.plot_study(study, **options)


def test_the_report_stands_alone_and_keeps_names_as_text(run, tmp_path):
    hopeless = jl.Scenario.design("E", name=ODD_NAME, review_rate=1e-9)
    study = run([hopeless, "E"], {ODD_NAME: "naive", "_reviewed": "reviewed"}, reps=20)
    jl.write_report(study, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert ODD_NAME in page.text and "no link was reviewed and found true" in page.text
    assert sum(tag == "b" for tag, _ in page.tags) == 4
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    assert all(attrs.get("href", "#").startswith("#") for _, attrs in page.tags)
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs]
    assert len(sources) == 8
    for source in sources:
        svg = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        drawn = "".join(ElementTree.fromstring(svg).itertext())
        assert ODD_NAME in drawn and "_reviewed" in drawn


def test_the_command_writes_a_summary_and_a_report(run, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAXLINK_CACHE", "")
    file, out = tmp_path / "study.toml", tmp_path / "new/results"
    file.write_text('version = 1\nmethods = ["naive", "reviewed"]\nscenario.design = "E"')
    command = ["simulate", str(file), "--reps", "50", "--out", str(out), "--reference", "naive"]
    assert main([*command, "--seed", "2", "--format", "csv"]) == 0
    expected = run(reps=50, seed=2).summary(reference="naive")
    for source in (out / "summary.csv", io.StringIO(capsys.readouterr().out)):
        pd.testing.assert_frame_equal(pd.read_csv(source), expected, check_dtype=False)
    assert "Every fit converged" in Page(out / "report.html").text
    assert jl.load_study(out).reference() == "naive"

    for arguments, message in [
        (command, "its seed is 2, not 0"),
        ([*command, "--design=A"], "both"),
    ]:
        assert main(arguments) == 1
        printed = capsys.readouterr()
        assert printed.out == "" and message in printed.err


@pytest.mark.slow
def test_the_default_study_shows_the_correction(capsys, monkeypatch):
    monkeypatch.setenv("JAXLINK_CACHE", "")
    assert main(["simulate", "--format", "csv"]) == 0
    coverage = pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index("method")["coverage"]
    assert (coverage["naive"] < 0.01).all() and coverage.drop("naive").between(0.93, 0.97).all()
