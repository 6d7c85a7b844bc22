import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import design, linked

import jaxlink as jl


def arrays(tables, *columns):
    x = np.stack([design(table) for table in tables])
    return x, *(np.stack([table[column] for table in tables]) for column in ("y", *columns))


def assert_equal_one_by_one(fits, tables, **options):
    for lane in np.flatnonzero(fits.converged):
        alone = jl.fit("y ~ a + b", tables[lane], review="is_match", **options)
        assert_allclose(fits.params[lane], alone.params, rtol=1e-9)
        assert_allclose(fits.bse[lane], alone.bse, rtol=1e-7)


def test_failures_stay_in_their_own_data_sets():
    tables = [linked(seed) for seed in range(70)]
    tables[2]["y"] = 1.0 * (tables[2]["a"] > 0)
    tables[66].loc[9, "a"] = np.nan
    x, y, review, pi = arrays(tables, "is_match", ["pi0", "pi1"])
    fits = jl.fit_batch(x, y, method="chipperfield", review=review, review_prob=0.2, match_prob=pi)
    assert np.flatnonzero(~fits.converged).tolist() == [2, 66]
    assert fits.status[66] == jl.Status.NOT_FINITE and np.isnan(fits.bse[2]).all()
    assert_equal_one_by_one(fits, tables, method="chipperfield", match_prob="pi0,pi1")

    pi[65, 7, 1] = 1.5
    with pytest.raises(jl.JaxlinkError, match=r"match_prob .* 1.5 in data set 65, row 7"):
        jl.fit_batch(x, y, method="chipperfield", review=review, review_prob=0.2, match_prob=pi)


def test_each_data_set_takes_cells_if_it_can_and_the_model_if_not():
    tables = [linked(0, discrete=True), linked(1), linked(2, discrete=True)]
    tables[2]["is_match"] = np.nan
    x, y, review = arrays(tables, "is_match")
    fits = jl.fit_batch(x, y, "chipperfield", review=review)
    assert fits.status.tolist() == [0, 0, jl.Status.NO_REVIEW]
    assert_equal_one_by_one(fits, tables, method="chipperfield")


@pytest.mark.slow
def test_the_default_method_with_predictors():
    tables = [linked(seed) for seed in range(3)]
    x, y, review, score = arrays(tables, "is_match", ["score"])
    fits = jl.fit_batch(x, y, review=review, predictors=score)
    assert fits.converged.all()
    assert_equal_one_by_one(fits, tables, prior_model="~ score")


@pytest.mark.slow
def test_it_needs_no_host_callback_and_no_rank_promotion():
    x, y, review = arrays([linked(n=100)], "is_match")
    for method in ("reviewed", "optimal", "augmented", "mixture", "chambers"):
        with jax.numpy_rank_promotion("raise"):
            program = jax.make_jaxpr(lambda y, m=method: jl.fit_batch(x, y, m, review=review))(y)
        assert "while" in str(program) and "callback" not in str(program)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.ones(100)}, "x must have shape"),
        ({"review": np.ones((1, 99))}, r"review must have shape \(1, 100\)"),
        ({"method": "naive", "match_prob": np.ones((1, 100, 2))}, "naive cannot use match_prob"),
        ({"method": "naive", "predictors": np.ones((1, 100, 1))}, "cannot use predictors"),
        ({"method": "reviewed"}, "needs a clerical review"),
        ({"method": "naive", "y": np.full((1, 100), 3)}, "y must be 0 or 1, but it is 3"),
        ({}, "name the method"),
    ],
)
def test_refusals(options, message):
    x, y = arrays([linked(n=100)])
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.fit_batch(**{"x": x, "y": y, **options})


@pytest.mark.slow
def test_under_jit_the_intercept_may_stand_anywhere():
    x, y, review = arrays([linked()], "is_match")
    with jax.enable_x64(True):
        moved = jax.jit(lambda x: jl.fit_batch(x, y, review=review).params)(x[..., ::-1])
    assert_allclose(moved[0, ::-1], jl.fit("y ~ a + b", linked(), review="is_match").params, 1e-8)
