"""What every result can do: print itself, draw itself, and give plain values."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from types import UnionType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxlink.aliases import FilePath
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import label
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Path: TypeAlias = FilePath | None
Facts: TypeAlias = Sequence[tuple[str, str]]


class Result:
    if TYPE_CHECKING:  # A subclass gives each as a field or as a property.

        @property
        def notes(self) -> list[str]: ...

        @property
        def warnings(self) -> list[str]: ...

    @abstractmethod
    def summary(self) -> Table: ...

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def plot(self, path: Path = None) -> "Figure": ...

    def methods_text(self) -> str:
        """A paragraph for a paper: the links, the review, the method, its assumptions, a citation.

        It states what this analysis did. Check that it is also true of how the review was drawn.

        Examples:
            >>> fit = jl.fit("admitted ~ smoker", jl.example_links(), review="is_match")
            >>> fit.methods_text()[:64]
            'The analysis included 5,000 links. A clerical review of 492 link'
        """
        if not (words := self._in_words()):
            raise JaxlinkError(
                "This kind of result has no methods text. Its notes say what it did."
            )
        return words

    def _in_words(self) -> str:
        return ""

    def __repr__(self) -> str:
        return self.summary().to_text()

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _table(
        self,
        title: str,
        facts: Facts,
        frame: pd.DataFrame,
        alpha: float = 0.05,
        *,
        ratio: str | None = None,
        more_notes: Sequence[str] = (),
    ) -> Table:
        """With a `ratio`, that is shown beside `coef`, and the limits become its own."""
        if ratio is not None:
            with np.errstate(over="ignore"):
                frame = frame.assign(lower=np.exp(frame["lower"]), upper=np.exp(frame["upper"]))
                frame.insert(frame.columns.get_loc("lower"), ratio, np.exp(frame["coef"]))
            more_notes = [f"The limits are those of the {ratio}.", *more_notes]
        names = {"se": "SE", **{end: f"{level(alpha)} {end}" for end in ("lower", "upper")}}
        notes = [*more_notes, *self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        return Table(title, list(facts), frame.rename(columns=names), notes)

    def _plain(self, *attributes: str, **more: Any) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in attributes} | more
        return plain_values(named | {"notes": self.notes, "warnings": self.warnings})


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def limits_heading(kind: str, alpha: float) -> str:
    return f"{kind[0].upper()}{kind[1:]}, with {level(alpha)} limits"


def labels_of(index: pd.Index) -> list[str]:
    """For a plot, where a bare number would not say of which variable it is a value."""
    keys = (key if isinstance(key, tuple) else (key,) for key in index)
    return [
        ", ".join(
            str(value) if name is None or isinstance(value, str) else f"{name}={value}"
            for name, value in zip(index.names, key, strict=True)
        )
        for key in keys
    ]


def with_names(frame: pd.DataFrame, unnamed: str = "name") -> pd.DataFrame:
    """With its index as columns of text, whatever those are called."""
    names = frame.index.to_frame(index=False).astype(str).rename(columns={0: unnamed})
    return pd.concat([names, frame.reset_index(drop=True)], axis=1)


def plain_values(value: object) -> Any:
    """As JSON can hold it: a frame is a list of its rows, and what is not finite is None."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping | pd.Series):
        return {label(key): plain_values(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(plain_values, value))
    value = value.item() if isinstance(value, np.generic) else value
    return (
        None if value is pd.NA or (isinstance(value, float) and not np.isfinite(value)) else value
    )


def require_made_by(given: object, kind: type | UnionType, maker: str) -> None:
    if not isinstance(given, kind):
        raise JaxlinkError(f"This plot draws what {maker} returns, not a {type(given).__name__}.")
