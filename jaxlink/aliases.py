"""Names for the kinds of value that functions take."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import IO, Protocol, TypeAlias

import numpy as np


class Frame(Protocol):
    """A data frame of any library."""

    @property
    def columns(self) -> object: ...


FilePath: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = Frame | Mapping[str, object] | np.ndarray | FilePath | IO[bytes] | IO[str]
Label: TypeAlias = Hashable  # of a category: text, a number or a date
Times: TypeAlias = float | Sequence[float] | np.ndarray
Selection: TypeAlias = np.ndarray | slice  # of rows
Names: TypeAlias = str | Sequence[str]  # of one column or of several
