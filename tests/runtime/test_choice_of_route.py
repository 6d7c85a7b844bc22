"""What is compiled and when, and that nothing is left behind."""

import gc
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import cohort, design, linked, logistic
from threadpoolctl import threadpool_info

import jaxlink as jl
from jaxlink.runtime import kernels

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
COMPILED = []


def count_compiling(event, *_, **__):
    if event.endswith("backend_compile_duration"):
        COMPILED.append(event)


jax.monitoring.register_event_duration_secs_listener(count_compiling)


@pytest.fixture(autouse=True)
def _afresh(monkeypatch):
    monkeypatch.delenv("JAXLINK_COMPILE", raising=False)
    monkeypatch.setattr(kernels, "_histories", weakref.WeakKeyDictionary())
    COMPILED.clear()


def test_a_fit_and_what_follows_it_compile_nothing():
    table, given = linked(n=3000), {"review": "is_match", "score": "score"}
    fit = jl.fit("y ~ a + b", table, **given)
    assert len(fit.margins()) == 2 and len(fit.predict(table[:7])) == 7
    assert len(jl.compare("y ~ a", table, review="is_match").fits) == 7
    assert jl.plan("y ~ a + b", table, budget=100, **given).bse["a"] < fit.bse["a"]
    assert jl.tabulate("b", "y", table, mismatch_rate=0.1).bse.shape == (2, 2)
    assert jl.sensitivity("y ~ a", table).term == "a"
    people = cohort(1000).query("linked == 1")
    assert len(jl.kaplan_meier("Surv(time, died) ~ x2", people, review="is_match").table)
    assert not COMPILED


def regression(table):
    def psi(beta, row):
        return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))

    return psi, np.zeros(3), {"x": design(table), "y": table["y"].to_numpy()}


@pytest.mark.slow
def test_a_loop_is_compiled_once_and_by_itself():
    arguments, found, counts = regression(table := linked(n=40_000)), [], []
    for _ in range(80):
        found.append(jl.solve(*arguments).params)
        counts.append(len(COMPILED))
    assert counts[:3] == [0, 0, 0] and counts[-1] == 1
    assert np.allclose(found, logistic(design(table), table["y"].to_numpy())[0], rtol=1e-9, atol=0)


@pytest.mark.parametrize(("count", "compilations"), [(3, 0), (3000, 1)])
def test_only_a_large_batch_is_compiled(count, compilations):
    psi, start, data = regression(table := linked(n=500))
    datasets = {name: np.broadcast_to(each, (count, *each.shape)) for name, each in data.items()}
    found = jl.solve_batch(psi, start, datasets).params
    assert np.allclose(found, logistic(design(table), table["y"].to_numpy())[0], rtol=1e-9, atol=0)
    assert len(COMPILED) == compilations


@pytest.mark.parametrize(("when", "compilations"), [("always", 1), ("never", 0), ("auto", 0)])
def test_the_environment_can_decide(monkeypatch, when, compilations):
    monkeypatch.setenv("JAXLINK_COMPILE", when)
    assert jl.solve(lambda mean, y: y - mean, 0.0, [1.0, 2.0, 6.0]).params == pytest.approx(3)
    assert len(COMPILED) == compilations


def test_a_mistyped_choice_is_refused(monkeypatch):
    monkeypatch.setenv("JAXLINK_COMPILE", "1")
    with pytest.raises(jl.JaxlinkError, match="Choose from auto, always, never"):
        jl.solve(lambda mean, y: y - mean, 0.0, [1.0, 2.0])


def test_a_function_that_prints_still_does(capfd):
    def psi(mean, y):
        jax.debug.print("at {}", mean)
        return y - mean

    assert jl.solve(psi, 0.0, [1.0, 2.0, 6.0]).params == pytest.approx(3)
    assert "at 3.0" in capfd.readouterr().out


def test_a_result_shares_no_memory_with_the_data_or_the_next_result():
    def passing(values):
        return values, values[::2], jnp.arange(3.0)

    values = np.arange(4.0, dtype="f")
    for part in kernels.run_kernel(passing, (), values):
        part[:] = -1
    assert [part[-1] for part in kernels.run_kernel(passing, (), values)] == [3, 2, 2]


def test_a_function_that_runs_once_keeps_no_data():
    values = np.arange(5000.0, dtype="f")
    assert kernels.run_once(lambda shift, own=values: (own + shift).max(), 1.0) == 5000
    watched = weakref.ref(values)
    del values
    gc.collect()
    assert watched() is None


@pytest.mark.parametrize("collects", [True, False])
def test_the_process_is_left_as_it_was(collects):
    def state():
        return gc.isenabled(), threadpool_info(), threading.enumerate()

    def failing(mean, y):
        raise ZeroDivisionError

    jl.compare("y ~ a", linked(), methods=["naive", "mixture"])  # This loads the libraries.
    try:
        (gc.enable if collects else gc.disable)()
        before = state()
        jl.compare("y ~ b + a", linked(), methods=["naive", "mixture"])
        with pytest.raises(ZeroDivisionError):
            jl.solve(failing, 0.0, [1.0])
        assert state() == before
    finally:
        gc.enable()
