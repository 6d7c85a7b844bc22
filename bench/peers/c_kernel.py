"""Build c_kernel.c for this machine, and share the data sets among its cores."""

import ctypes
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from bench.agreement import Answer
from bench.data import Linked
from bench.peers.numpy_rows import MAX_STEPS, TOLERANCE
from jaxlink.runtime.cores import usable_cores

FLAGS = ("-O3", "-march=native")
# Several slices for each thread, so that one slow core does not hold up the rest.
_SLICES_PER_THREAD = 8


def has_compiler() -> bool:
    return shutil.which("cc") is not None


def chipperfield(batch: Linked) -> Answer:
    count, n, p = batch.x.shape
    fit, threads = _compiled(p), usable_cores()
    answer = Answer(np.full((count, p), np.nan), np.full((count, p), np.nan))
    size = -(-count // (threads * _SLICES_PER_THREAD))

    def fit_slice(first: int) -> None:
        arrays = [array[first : first + size] for array in (*batch, *answer)]
        fit(len(arrays[0]), n, *arrays)

    # ctypes releases the GIL, so these threads run in parallel with no need of OpenMP.
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fit_slice, range(0, count, size)))
    return answer


@cache
def _compiled(terms: int):
    constants = [f"-DTERMS={terms}", f"-DTOLERANCE={TOLERANCE}", f"-DMAX_STEPS={MAX_STEPS}"]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), Path(folder, "kernel.so")
        command = ["cc", *FLAGS, *constants, "-shared", "-fPIC", source, "-o", library, "-lm"]
        subprocess.run(command, check=True)
        fit = ctypes.CDLL(str(library)).fit_datasets
    doubles = np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")
    fit.argtypes, fit.restype = [ctypes.c_long] * 2 + [doubles] * 6, None
    return fit
