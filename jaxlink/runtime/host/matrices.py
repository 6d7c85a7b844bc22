"""Products of matrices, and the one factoring that the engine asks of JAX."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from jaxlink.runtime.host.program import Like, Operation, Rule, fresh, require

_SECONDS_A_PRODUCT = 1e-10


def _dot_general(
    x: Like, y: Like, *, dimension_numbers: Any, preferred_element_type: Any
) -> Operation:
    dtype = x.dtype if preferred_element_type is None else np.dtype(preferred_element_type)
    require(dtype.kind != "b" and dtype == np.promote_types(x.dtype, y.dtype))
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    x_own = [axis for axis in range(len(x.shape)) if axis not in (*x_summed, *x_batch)]
    y_own = [axis for axis in range(len(y.shape)) if axis not in (*y_summed, *y_batch)]
    x_order, y_order = (*x_batch, *x_own, *x_summed), (*y_batch, *y_summed, *y_own)
    batch, rows, summed = ([x.shape[axis] for axis in each] for each in (x_batch, x_own, x_summed))
    columns, inner = [y.shape[axis] for axis in y_own], math.prod(summed)
    left, right = (*batch, math.prod(rows), inner), (*batch, inner, math.prod(columns))
    multiply = np.multiply if inner == 1 else np.matmul

    def product(a: Any, b: Any) -> Any:
        a, b = _for_blas(a, dtype).transpose(x_order), _for_blas(b, dtype).transpose(y_order)
        return multiply(a.reshape(left), b.reshape(right)).reshape((*batch, *rows, *columns))

    return fresh(product, _SECONDS_A_PRODUCT * math.prod((*left, *columns)))


def _for_blas(a: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """With any other steps between its numbers, NumPy multiplies in a slow loop of its own."""
    is_fit = a.dtype == dtype and (not a.ndim or min(a.strides) == a.itemsize)
    return a if is_fit else a.astype(dtype, order="C")


def _eigh(
    x: Like, *, lower: bool, sort_eigenvalues: bool, subset_by_index: Any, algorithm: Any = None
) -> Operation:
    require(len(x.shape) == 2 and sort_eigenvalues and subset_by_index is algorithm is None)

    def factored(a: np.ndarray) -> list[np.ndarray]:
        with suppress(np.linalg.LinAlgError):
            return list(np.linalg.eigh(a, "L" if lower else "U"))[::-1]
        return [np.full_like(a, np.nan), np.full_like(a[0], np.nan)]

    return fresh(factored)


RULES: dict[str, Rule] = {"dot_general": _dot_general, "eigh": _eigh}
