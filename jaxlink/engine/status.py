"""How a fit ended. A status is an integer array, so it survives jit and vmap."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome for one data set. Only CONVERGED comes with numbers; the rest give NaN."""

    CONVERGED = 0
    NO_CONVERGENCE = 1
    STALLED = 2
    SINGULAR = 3
    NOT_FINITE = 4
    INVALID_DATA = 5
    EMPTY_CELL = 6
    NO_REVIEW = 7
    NOT_IDENTIFIED = 8

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Status.CONVERGED: "converged",
    Status.NO_CONVERGENCE: "Newton's method took many steps without converging",
    Status.STALLED: "no step brought the equations closer to zero",
    Status.SINGULAR: "the Jacobian is singular",
    Status.NOT_FINITE: "the estimating function or its derivative is NaN or infinite",
    Status.INVALID_DATA: "the data hold a value that is not allowed",
    Status.EMPTY_CELL: "a cell has no reviewed link, or no true one",
    Status.NO_REVIEW: "no link was reviewed and found true",
    Status.NOT_IDENTIFIED: "the data do not identify the model",
}
