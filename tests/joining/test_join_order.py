"""Pairs that keep each file on one side, and the order in which the files are given."""

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl

rng = np.random.default_rng(3)
# Under the same IDs, so that a pair finds two records either way round.
FIRST, SECOND = (pd.DataFrame({"key": range(40), "who": rng.permutation(40)}) for _ in "12")
INDEX = pd.MultiIndex.from_arrays([np.argsort(file["who"].to_numpy()) for file in (FIRST, SECOND)])


def pairs(ends=("_a", "_b"), second=SECOND):
    return FIRST.merge(second, on="who", suffixes=ends).drop(columns="who")


def is_right(table):
    return len(table) == 40 and table["who_a"].equals(table["who_b"])


def notes(table):
    return " ".join(table.attrs["notes"])


@pytest.mark.parametrize("ends", [("_a", "_b"), ("_1", "_2")])
def test_copied_columns_overrule_the_order_and_labels_follow(ends):
    bare = pairs(ends)
    copied = bare.assign(**{f"who{end}": FIRST["who"] for end in ends})
    labels = bare[:2].assign(decision=[0, 1])
    for files in [(FIRST, SECOND), (SECOND, FIRST)]:
        table = jl.join(copied, *files, labels=labels)
        assert list(table.iloc[:, 1]) == list(table.iloc[:, 3]) == list(FIRST["who"])
        assert list(table["is_match"].dropna()) == [0, 1] and "order" not in notes(table)
    assert "refers to file B, going by the columns copied" in notes(table)
    with pytest.raises(jl.JaxlinkError, match="going by --source-a"):
        jl.join(copied, SECOND, FIRST, source_a="left")


@pytest.mark.parametrize("given", [pairs(), pairs(("_1", "_2")), INDEX])
def test_where_only_the_order_decides_a_note_says_so(given):
    table = jl.join(given, FIRST, SECOND)
    assert is_right(table) and "only by the order of the files" in notes(table)
    table = jl.join(given, SECOND, FIRST, source_a="right")
    assert is_right(table) and "order" not in notes(table)


def test_pairs_that_fit_better_the_other_way_are_refused():
    later = SECOND.assign(key=SECOND["key"] + 3)
    assert is_right(jl.join(pairs(second=later), FIRST, later))
    with pytest.raises(jl.JaxlinkError, match=r"but 40 if it refers to file B.*other order"):
        jl.join(pairs(second=later), later, FIRST)


def test_labels_follow_the_pairs_where_every_pair_is_a_candidate():
    every = pd.Series(0, pd.MultiIndex.from_product([range(40)] * 2))
    every[INDEX] = 1
    labels = pd.Series([1, 0], INDEX[:2])
    table = jl.join(every, SECOND, FIRST, source_a="right", best=True, labels=labels)
    assert is_right(table) and table.sort_values("who_a")["is_match"][:2].tolist() == [1, 0]


def test_the_names_of_a_pair_index_show_the_sides():
    names = ["patient", "visit"]
    files = [file[["who"]].rename_axis(n) for file, n in zip((FIRST, SECOND), names, strict=True)]
    index = INDEX.set_names(names)
    for order in (1, -1):
        table = jl.join(index, *files[::order], labels=pd.Series([1, 0], index[:2]))
        assert is_right(table) and table["is_match"][:2].tolist() == [1, 0]
        assert "order" not in notes(table)
    assert is_right(jl.join(index, *files[::-1], source_a="right"))


@pytest.mark.parametrize("columns", [["score"], [0], ["name", "town"], [0, 1, 2]])
@pytest.mark.parametrize("method", ["to_csv", "to_excel", "to_parquet"])
def test_a_pair_index_that_was_saved_without_names(method, columns, tmp_path):
    frame = pd.DataFrame(0.5, INDEX, columns).rename(columns=str)
    getattr(frame, method)(path := tmp_path / "pairs.xlsx")
    table = jl.join(path, FIRST[::-1], SECOND)
    assert is_right(table) and "--id-a changes that" in notes(table)


def test_files_and_labels_that_were_saved_with_their_index(tmp_path):
    frames = [
        pd.Series(0.5, INDEX),
        FIRST[::-1],
        SECOND,
        pd.Series([1, 0], INDEX[:2], name="match"),
    ]
    *paths, labels = (tmp_path / f"{number}.csv" for number in range(4))
    for frame, path in zip(frames, [*paths, labels], strict=True):
        frame.to_csv(path)
    table = jl.join(*paths, labels=labels)
    assert is_right(table) and table["is_match"][:2].tolist() == [1, 0]
    again = list(map(pd.read_csv, paths))
    with pytest.raises(jl.JaxlinkError, match=r"no names.*--id-a"):
        jl.join(*again)
    assert is_right(jl.join(*again, id_a="key", id_b="key"))


def test_clusters_are_named_as_the_cause():
    clusters = pd.concat([FIRST, SECOND]).rename(columns={"who": "cluster_id"})
    with pytest.raises(jl.JaxlinkError, match=r"records in clusters.*predict\(\)"):
        jl.join(clusters, FIRST, SECOND)


def test_a_refusal_tells_of_an_index_that_a_folder_lost(tmp_path):
    file = FIRST[["who"]].rename_axis("key").assign(half=FIRST["who"].to_numpy() % 2)
    file.to_parquet(tmp_path, partition_cols=["half"])
    with pytest.raises(jl.JaxlinkError, match="index 'key' was left out"):
        jl.join(pairs(), tmp_path, SECOND)
