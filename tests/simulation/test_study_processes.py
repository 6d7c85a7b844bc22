"""Studies across real processes: killed, on a Dask cluster, and on several devices."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module

import jax
import numpy as np
import pytest

import jaxlink as jl
from jaxlink.assumed_rates.equations import Assumed, over_rates
from jaxlink.methods.estimator import as_seen_by
from jaxlink.methods.registry import method_from
from jaxlink.runtime.compiling import Effort, jitted
from jaxlink.runtime.precision import full_precision
from jaxlink.simulation.scenario.draws import seed_words
from jaxlink.simulation.scenario.expectations import cell_table
from jaxlink.simulation.study import replicates

STUDY = 'version = 1\nmethods = ["naive"]\nscenario.design = "E"'
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
ON_TWO_DEVICES = """
import json, sys, threading
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxlink as jl
from jaxlink.simulation.study import replicates
from jaxlink.runtime.compiling import Effort, jitted

kernel, used = jitted(replicates.fit_tables, 1, False, Effort.FULL), set()

def watched(*args):
    results = kernel(*args)
    if threading.current_thread() is not threading.main_thread():
        used.update(device.id for device in results.params.devices())
    return results

watched.trace = kernel.trace
replicates.jitted = lambda *_: watched
jl.simulate("E", "naive", reps=20_000, out=sys.argv[1])
print(json.dumps(sorted(used)))
"""


@pytest.fixture
def run(run):
    """One method only, since every process compiles it afresh."""
    return partial(run, methods="naive")


@pytest.fixture
def start(tmp_path):
    """Starts Python processes, and kills any that outlive the test."""
    started = []

    def start(*args):
        environment = os.environ | {"JAXLINK_CACHE": ""}
        started.append(subprocess.Popen([sys.executable, *args], cwd=tmp_path, env=environment))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, "the process ended too soon"
        time.sleep(0.005)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP and SIGKILL")
@pytest.mark.slow
def test_a_run_holds_its_folder_until_killed_and_then_resumes(run, assert_same, start, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    folder, options = tmp_path / "out", ("--reps", "50000", "--chunk-size", "250", "--out", "out")
    process = start("-m", "jaxlink", "simulate", "study.toml", *options)
    wait_for(lambda: len(list(folder.glob("chunks/*.parquet"))) >= 3, process)
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(jl.JaxlinkError, match="Another run is writing"):
        run(reps=50_000, out=folder)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    with pytest.warns(jl.JaxlinkWarning, match="of its 50,000 replicates"):
        assert len(jl.load_study(folder).numbers[0]) >= 750
    (folder / "chunks/.cut-short.part").write_bytes(b"PAR1")
    assert_same(run(reps=50_000, out=folder), run(reps=50_000))
    assert not list(folder.glob("chunks/*.part"))


@pytest.fixture
def cluster(start, tmp_path):
    """A scheduler's address, and a way to start a worker that first runs some code."""
    pytest.importorskip("distributed")
    place = tmp_path / "scheduler.json"
    shared = (*LOOPBACK, "--scheduler-file", str(place))
    scheduler = start("-m", "distributed.cli.dask_scheduler", "--port", "0", *shared)
    wait_for(lambda: place.exists() and place.read_text().endswith("}"), scheduler)

    def start_worker(setup=""):
        code = f"{setup}\nfrom distributed.cli.dask_worker import main; main()"
        return start("-c", code, "--no-nanny", "--nthreads", "1", *shared)

    return json.loads(place.read_text())["address"], start_worker


@contextmanager
def whenever_no_worker_is_left(react):
    with warnings.catch_warnings():
        warnings.filterwarnings("always", "The scheduler has no workers", jl.JaxlinkWarning)
        warnings.showwarning = lambda message, *_: react(str(message))
        yield


@pytest.mark.slow
def test_two_dask_workers_of_which_one_is_killed(run, assert_same, cluster, tmp_path, monkeypatch):
    import distributed

    address, start_worker = cluster
    workers = [start_worker() for _ in range(2)]
    module, scenario = import_module("jaxlink.simulation.study.simulate"), jl.Scenario.design("E")
    scenario = scenario.replace(match_rate=lambda x: 0.7 - 0.1 * x[0])
    expected, fill, killed_at = run(scenario, reps=30_000), module.fill, []

    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)

        def fill_and_kill(results, job, found):
            done = client.run(
                lambda dask_worker: dask_worker.state.executed_count, on_error="ignore"
            )
            if not killed_at and min(done.values()) >= 2:
                workers[0].kill()
                workers[0].wait()
                killed_at.append(job.stop)
            fill(results, job, found)

        monkeypatch.setattr(module, "fill", fill_and_kill)
        study = run(scenario, reps=30_000, client=address, chunk_size=1000, out=tmp_path / "out")
        monkeypatch.undo()
        assert killed_at[0] < 20_000 and len(client.nthreads()) == 1
        assert_same(study, expected)
        assert_same(run(reps=20_000, client=client), run(reps=20_000))
        assert client.status == "running"


@pytest.mark.slow
def test_a_run_waits_aloud_for_workers_and_records_their_versions(
    run, assert_same, cluster, tmp_path, monkeypatch
):
    address, start_worker = cluster
    module, folder = import_module("jaxlink.simulation.study.simulate"), tmp_path / "out"
    expected, fill, workers, messages = run(reps=2000), module.fill, [], []
    own = run(reps=100, out=folder).versions[0]

    def add_worker(message):
        messages.append(message)
        setup = f"import platform; platform.python_version = lambda: '3.99.{len(workers)}'"
        workers.append(start_worker(setup))

    def fill_and_kill(results, job, found):
        workers[0].kill()
        fill(results, job, found)

    monkeypatch.setattr(module, "fill", fill_and_kill)
    with whenever_no_worker_is_left(add_worker):
        study = run(reps=2000, client=address, chunk_size=100, out=folder)
    assert len(messages) == 2 and "Ctrl-C" in messages[1] and "--out" in messages[1]
    assert_same(study, expected)
    theirs = [own | {"python": f"3.99.{number}"} for number in (0, 1)]
    assert study.versions == jl.load_study(folder).versions == [own, *theirs]
    monkeypatch.undo()
    assert run(client=address).versions == theirs[1:]
    assert run(client=address, out=tmp_path / "new").versions == theirs[1:]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "fault"),
    [
        ("import sys; sys.modules['jaxlink'] = None", "cannot import jaxlink"),
        ("import sys; sys.modules['jax'] = None", "cannot import jaxlink"),
        ("import jaxlink; jaxlink.__version__ = '0.0.1'", "has jaxlink 0.0.1"),
    ],
)
def test_an_unfit_worker_is_named_whenever_it_joins(run, cluster, setup, fault):
    address, start_worker = cluster
    message = rf"worker at tcp://127\.0\.0\.1:\d+ {fault}"
    joins_late = whenever_no_worker_is_left(lambda _: start_worker(setup))
    with joins_late, pytest.raises(jl.JaxlinkError, match=message):
        run(client=address)
    with pytest.raises(jl.JaxlinkError, match=message):
        run(client=address)


def test_a_scheduler_that_does_not_answer_is_a_refusal(run, tmp_path):
    dask = pytest.importorskip("dask")
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(jl.JaxlinkError, match="Cannot reach a Dask scheduler"):
            run(client=f"tcp://127.0.0.1:{closed.getsockname()[1]}", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_two_cpu_devices_share_the_work(run, assert_same, tmp_path):
    used = subprocess.check_output([sys.executable, "-c", ON_TWO_DEVICES, tmp_path])
    assert json.loads(used) == [0, 1]
    assert_same(jl.load_study(tmp_path), run(reps=20_000))


FEW = ("chipperfield",)
ALL = (
    *FEW,
    "naive",
    "reviewed",
    "optimal",
    "optimal:known",
    "optimal:model",
    "augmented",
    "mixture",
)


@pytest.mark.parametrize(
    ("names", "float64"),
    [
        (FEW, True),
        pytest.param((*ALL, "chambers"), True, marks=pytest.mark.slow),
        pytest.param((*ALL, "chambers"), False, marks=pytest.mark.slow),
    ],
)
def test_the_kernels_lower_for_cuda(names, float64, monkeypatch):
    # A GPU takes the wide branch of the batching. Odd shapes keep that out of other tests' caches.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    methods, table = tuple(map(method_from, names)), cell_table(jl.Scenario.design("E").process)
    process, numbers = jl.Scenario.design("B").process, np.arange(7, dtype=np.uint32)
    calls = {
        jitted(replicates.fit_tables, 1, False, Effort.FULL): (methods, table, np.ones((7, 30))),
        jitted(replicates.draw_and_fit, 3, False, Effort.FULL): (
            methods,
            501,
            128,
            process,
            seed_words(0),
            numbers,
        ),
    }
    for kernel, args in calls.items():
        assert lowered_for_cuda(kernel, args, float64).shape == (7, len(names), 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        jl.Scenario.design("L", review_rate=jl.Bands((50, 0), (1,)), reviewer_accuracy=(0.98, 0.9)),
        *map(jl.Scenario.design, ["S", "U", "U-cox", "W", "P"]),
    ],
)
def test_other_scenarios_lower_for_cuda(scenario, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    args = (
        (jl.Augmented(),),
        501,
        128,
        scenario.process,
        seed_words(0),
        np.arange(7, dtype=np.uint32),
    )
    assert lowered_for_cuda(
        jitted(replicates.draw_and_fit, 3, False, Effort.FULL), args, True
    ).shape == (
        7,
        1,
        len(scenario.beta),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["U", "U-cox", "S", "B"])
def test_a_sensitivity_analysis_lowers_for_cuda(name, monkeypatch):
    links = replicates.draw_replicate(jl.Scenario.design(name, n=501), 0, 0)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    @full_precision
    def kernel(links, rates):
        return over_rates(Assumed(), as_seen_by(Assumed(), links), (), rates, rates)[0]

    links = replace(links, cell=np.zeros(501, int), review=None)
    assert lowered_for_cuda(jax.jit(kernel), (links, np.zeros((7, 1))), True).shape[0] == 7


@pytest.mark.slow
@pytest.mark.parametrize(("family", "response"), [("binomial", ()), ("cox", (2,))])
def test_a_wide_batch_of_fits_lowers_for_cuda(family, response, monkeypatch):
    """Long and wide enough for every head start."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def kernel(x, y, review, score):
        fits = jl.fit_batch(x, y, "augmented", family=family, review=review, score=score)
        return fits.params, fits.bse

    args = tuple(np.ones((7, 601, *more)) for more in [(17,), response, (), ()])
    assert lowered_for_cuda(jax.jit(kernel), args, True).shape == (7, 17)


def test_a_batch_of_any_psi_lowers_for_cuda(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def psi(beta, row):
        return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ beta))

    def kernel(data):
        solutions = jl.solve_batch(psi, np.zeros(3), data)
        return solutions.params, solutions.bse

    data = {"x": np.ones((7, 601, 3)), "y": np.ones((7, 601))}
    assert lowered_for_cuda(jax.jit(kernel), (data,), True).shape == (7, 3)


def lowered_for_cuda(kernel, args, float64):
    with jax.enable_x64(float64):
        exported = jax.export.export(kernel, platforms=["cuda"])(*args)
    assert exported.platforms == ("cuda",)
    assert exported.out_avals[0].dtype == (np.float64 if float64 else np.float32)
    assert "callback" not in exported.mlir_module()
    products = re.findall(".*stablehlo.dot_general.*", exported.mlir_module())
    assert products and all("HIGHEST" in product for product in products)
    return exported.out_avals[0]
