"""Three files or more, and a sample that was linked to a register."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from populations import exchanged_files, register_sample, three_files

import jaxlink as jl
from jaxlink.cli.main import main
from jaxlink.methods.several.estimator import Prediction, Reviews

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
TABLE, FORMULA = three_files(1, n=4000, reviews=400), "y ~ x + z"
GAUSSIAN = {"family": "gaussian"}


def described(table=TABLE):
    return jl.Linkage(table, review="y_ok", score="y_weight").also(review="z_ok", score="z_weight")


def least_squares(table):
    return np.linalg.lstsq(table.assign(one=1)[["one", "x", "z"]], table["y"])[0]


@pytest.mark.parametrize("truth", list(product([0, 1], repeat=3)), ids=str)
def test_a_count_is_unbiased_whatever_is_predicted(truth):
    random = np.random.default_rng(sum(truth))
    chances = random.uniform(0.1, 0.9, 3)
    prediction = Prediction(list(random.random(3)), random.exponential())
    # The first two reviews share one uniform draw, and the third has its own.
    edges, mean = np.array([0, *np.sort(chances[:2]), 1]), 0
    for at, third in product(range(3), [0, 1]):
        seen = [*(1.0 * (edges[at] < chances[:2])), third]
        reviews = Reviews(seen, np.multiply(seen, truth), chances, [0, 0, 2])
        chance = np.diff(edges)[at] * (chances[2] if third else 1 - chances[2])
        mean += chance * float(prediction.counts(reviews))
    assert mean == pytest.approx(np.prod(truth), abs=1e-5)


def test_complete_reviews_give_the_fit_of_the_rows_whose_links_are_all_true():
    links = jl.Linkage(TABLE, review="y_true", stands_for="true links").also(review="z_true")
    true = TABLE[TABLE["y_true"] & TABLE["z_true"]]
    assert np.allclose(jl.fit(FORMULA, links, **GAUSSIAN).params, least_squares(true))
    assert jl.mean("y", links).params.item() == pytest.approx(true["y"].mean())


@pytest.mark.parametrize(
    ("same_rows", "words"), [(False, "separately"), (True, "on the same rows")]
)
def test_two_reviews_correct_the_slopes_and_say_how_they_were_drawn(same_rows, words):
    fit = jl.fit(FORMULA, described(three_files(2, 4000, 400, same_rows)), **GAUSSIAN)
    assert np.all(abs(fit.params - [0, 1, 2]) < 3 * fit.bse) and fit.bse["z"] < 0.1
    assert fit.naive.params["z"] < 1.6 and f"drawn {words}" in " ".join(fit.notes)


def test_reviews_that_overlap_in_no_known_way_are_refused():
    table = three_files(2, 4000, 400, same_rows=True)
    table["z_ok"] = table["z_true"].where(table["y_ok"].notna() ^ (table.index % 50 == 0)) * 1.0
    with pytest.raises(jl.JaxlinkError, match="neither lies within the other"):
        jl.fit(FORMULA, described(table), **GAUSSIAN)


@pytest.mark.parametrize("n", [600, 6000])
def test_stated_rates_give_kim_and_chambers_estimator(n):
    table, rates = exchanged_files(3, n), (0.1, 0.2)
    links = jl.Linkage(table, mismatch_rate=rates[0], block="y_block")
    links = links.also(mismatch_rate=rates[1], block="z_block", brings="z")

    def unmixed(values, name, rate):
        return (values - rate * values.groupby(table[f"{name}_block"]).transform("mean")) / (
            1 - rate
        )

    y, z = unmixed(table["y"], "y", rates[0]), unmixed(table["z"], "z", rates[1])
    x = np.array([np.ones(n), table["x"], z])
    products = x @ x.T
    products[2, 2] = unmixed(table["z"] ** 2, "z", rates[1]).sum()
    fit = jl.fit(FORMULA, links, **GAUSSIAN)
    assert np.allclose(fit.params, np.linalg.solve(products, x @ y)) and fit.method == "chambers"
    assert np.all(abs(fit.params - [0, 1, 2]) < 3 * fit.bse)


def test_one_link_may_have_a_review_and_another_a_rate():
    links = jl.Linkage(TABLE, review="y_ok", score="y_weight").also(mismatch_rate=0.15, brings="z")
    fit = jl.fit(FORMULA, links, **GAUSSIAN)
    assert np.all(abs(fit.params - [0, 1, 2]) < 3 * fit.bse) and fit.bse["z"] < 0.15
    crude = jl.fit("y ~ x", links, **GAUSSIAN)
    assert abs(crude.params["x"] - 1) < 3 * crude.bse["x"]
    with pytest.raises(jl.JaxlinkError, match="same review column"):
        jl.fit(FORMULA, jl.Linkage(TABLE, review="y_ok").also(review="y_ok"), **GAUSSIAN)


@pytest.mark.parametrize(
    ("formula", "family", "further", "words"),
    [
        (FORMULA, "gaussian", {"mismatch_rate": 0.1}, "which columns it brings"),
        (FORMULA, "gaussian", {"mismatch_rate": 0.1, "brings": "y"}, "the same column"),
        ("y ~ x * z", "gaussian", {"mismatch_rate": 0.1, "brings": "z"}, "different files"),
        ("(y > 0) ~ z", "binomial", {"mismatch_rate": 0.1, "brings": "z"}, "only a gaussian"),
        (FORMULA, "gaussian", {"score": "z_weight"}, "its own review or its own mismatch_rate"),
        (FORMULA, "gaussian", {"review": "z_ok", "cluster": "x"}, "no option 'cluster'"),
    ],
)
def test_what_cannot_be_unmixed_is_refused(formula, family, further, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        jl.fit(formula, jl.Linkage(TABLE, mismatch_rate=0.1).also(**further), family=family)


def test_the_flag_and_the_linkage_file_say_what_also_does(tmp_path, capsys):
    TABLE.to_csv(file := str(tmp_path / "three.csv"), index=False)
    common, saved = ["fit", file, FORMULA, "--family", "gaussian"], str(tmp_path / "links.toml")
    flags = ["--review", "y_ok", "--score", "y_weight", "--also", "review=z_ok", "score=z_weight"]
    assert not main([*common, *flags, "--save-linkage", saved])
    first = capsys.readouterr().out
    assert not main([*common, "--linkage", saved]) and capsys.readouterr().out == first
    assert jl.Linkage.load(TABLE, saved).options == described().options
    assert f"{jl.fit(FORMULA, described(), **GAUSSIAN).params['z']:.3f}" in first


def test_join_adds_a_further_file_beside_the_first_link():
    people, visits = {"person": [1, 2, 3], "x": [5, 6, 7]}, {"visit": [7, 8, 9], "y": [2, 9, 4]}
    pairs = {"person": [1, 2, 3], "visit": [8, 7, 9], "match_weight": [3.0, 5.0, 4.0]}
    table = jl.join(pairs, people, visits, labels=pd.DataFrame(pairs)[:2].assign(is_match=[0, 1]))
    for number, name in [(2, "tax"), (3, "school")]:
        pairs = {"match_weight": [1.0 * number, 9.0, 5.0], name: [1, 2, 3], "person": [3, 1, 4]}
        labels = {"person": [3], name: [1], "is_match": [1]}
        other = {name: [1, 2, 3], f"z{number}": [10, 20, 30]}
        table = jl.join(pairs, table, other, labels=labels, further=True)
    assert table[["person", "y", "z2", "match_weight"]].values.tolist() == [
        [3, 4, 10, 4],
        [1, 9, 20, 3],
    ]
    assert table[["is_match", "is_match_3"]].fillna(-1).values.tolist() == [[-1, 1], [0, -1]]
    assert table.attrs["linkage"] == {
        "review": "is_match",
        "score": "match_weight",
        "brings": ["visit", "y"],
        "also": [
            {"review": f"is_match_{k}", "score": f"match_weight_{k}", "brings": [name, f"z{k}"]}
            for k, name in [(2, "tax"), (3, "school")]
        ],
    }
    assert any(note.startswith("Left out 1 pairs") for note in table.attrs["notes"])
    assert "--also review=is_match_2 score=match_weight_2" in table.attrs["notes"][-1]


@pytest.mark.parametrize("n", [500, 3000])
def test_a_false_link_brings_the_mean_of_the_registers_block(n):
    sample, register = register_sample(4, n)
    options = {"block": "block", "sampling_weights": "weight", "linked": "linked", **GAUSSIAN}
    fit = jl.fit("y ~ x", sample, mismatch_rate="rate", register=register, **options)
    links = sample[sample["linked"] == 1]
    stranger = links["block"].map(register.groupby("block")["y"].mean())
    y = (links["y"] - links["rate"] * stranger) / (1 - links["rate"])
    assert np.allclose(fit.params[::-1], np.polyfit(links["x"], y, 1, w=links["weight"] ** 0.5))
    assert np.all(abs(fit.params - [1, 2]) < 3 * fit.bse)
    for short, words in [(register.query("block > 0"), "in block"), (register[["y"]], "any block")]:
        with pytest.raises(jl.JaxlinkError, match=words):
            jl.fit("y ~ x", sample, mismatch_rate="rate", register=short, **options)
    with pytest.raises(jl.JaxlinkError, match="depends on the table's other rows"):
        jl.fit("center(y) ~ x", sample, mismatch_rate="rate", register=register, **options)
