"""`Linkage`: a table, and what is known of how it was linked."""

import os
from collections.abc import Mapping, Sequence, Sized
from copy import copy
from datetime import date
from typing import Any, Unpack

import pandas as pd

from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed
from jaxlink.formula.formula import Formula
from jaxlink.inputs import LINKAGE, LINKAGE_INPUTS, LinkageOptions, shows
from jaxlink.linkage.columns import option_columns
from jaxlink.linkage.described import Data, Described, Description, described
from jaxlink.linkage.episodes import added_by_split, checked_bands, needed_columns, split_table
from jaxlink.linkage.file import Steps, is_storable, read_options, write_options
from jaxlink.linkage.follow_up import ARGUMENTS, READ_BY_FOLLOW_UP, followed_up
from jaxlink.linkage.if_unlinked import named_columns
from jaxlink.linkage.origins import brought_by
from jaxlink.linkage.rows import Rows, subgroup_notes
from jaxlink.linkage.rules import check_ranges
from jaxlink.linkage.survey import with_survey
from jaxlink.tables.columns import numeric_column
from jaxlink.tables.originals import published
from jaxlink.tables.read.table import load_table


class Linkage(Description):
    """A table, and what is known of how it was linked. Give it wherever a function takes a table.

    Each function and each method uses the facts that it can, and a note names the others. A keyword
    in a later call takes the place of the same option here.

    Args:
        table: A data frame of any common kind, a dict of columns, the path of a file, or another
            `Linkage` to add to.
        **options: Any [option of a linkage](options.md), such as `review` or `score`. One that
            holds values is a column's name, an array or a Series.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> jl.fit("admitted ~ smoker + age", links).method
        'augmented'
        >>> links.where("smoker == 1")
        Linkage of 5,000 rows: review='is_match', score='match_weight', where='smoker == 1'
    """

    @shows(LINKAGE)
    def __init__(self, table: Data, **options: Unpack[LinkageOptions]) -> None:
        found = described(table, options, LINKAGE)
        self._options, self._source = found.options, found.table
        self._follow_up, self._bands, self._is_published = found.follow_up, {**found.bands}, False
        self._is_planned_for = found.is_planned_for
        self._source.index = self._index = found.index
        rows = self._rows()
        check_ranges(rows.table.index, rows.columns, allow_gaps=True)
        subgroup_notes(rows)
        with_survey(rows, self._options)
        for own in self._options.get("also", ()):
            option_columns(rows.table, own)
        for name in self._options.keys() & {"prior_model", "link_model"}:
            Formula.parse(self._options[name], rows.table, response=False)
        for own in (self._options, *self._options.get("also", ())):
            brought_by(rows.table, own)
        if "if_unlinked" in self._options:
            named_columns(rows.table, self._options["if_unlinked"])

    @property
    def table(self) -> pd.DataFrame:
        """The data frame, to which you may add columns.

        A subgroup gives a copy of its own rows, and a split cohort one of its episodes.
        """
        if not self._is_published:
            self._source, self._is_published = published(self._source), True
        table = self._source[self._rows().in_subgroup] if "where" in self._options else self._source
        if not self._bands:
            return table
        time, event = (numeric_column(table, name) for name in ("time", "event"))
        return split_table(table, time, event, self._bands).reset_index(drop=True)

    @property
    def notes(self) -> list[str]:
        """What `follow_up` did with each kind of date, and anything that it warned of."""
        return [*self._follow_up.notes, *self._follow_up.warnings] if self._follow_up else []

    @property
    def options(self) -> dict[str, Any]:
        """The options that were given, by name."""
        return {name: copy(value) for name, value in self._options.items()}

    def where(self, condition: str | Sized) -> "Linkage":
        """A subgroup, which keeps the whole file's review design.

        Cutting the table would lose that design, and the strangers whose responses false links
        bring.

        Args:
            condition: As in a formula, such as "age >= 65 and sex == 'F'"; or true or false for
                each row of the whole table. A row that lacks one of its values is outside.

        Returns:
            A new linkage. Calling `where` on that narrows it further.

        Examples:
            >>> links = jl.Linkage(jl.example_links(), review="is_match")
            >>> older = links.where("age >= 50")
            >>> jl.fit("admitted ~ smoker", older).nobs == len(older.table) < 5000
            True
        """
        return Linkage(self, where=condition)

    def also(self, **options: object) -> "Linkage":
        """Describe a further link of each row, where three files or more were joined.

        A row then counts only if all of its links are true.

        Args:
            **options: That link's own `review`, with any `review_prob`, `review_strata`, `unsure`,
                `score` and `safe`. Or its `mismatch_rate`, with any `block` and `audit_size`. And
                the columns that it `brings`, which a stated rate needs.

        Returns:
            A new linkage.

        Examples:
            >>> links = jl.Linkage(jl.example_links(), review="is_match")
            >>> links.also(mismatch_rate=0.1, brings="smoker").options["also"]
            [{'mismatch_rate': 0.1, 'brings': 'smoker'}]
        """
        return Linkage(self, also=[*self._options.get("also", ()), options])

    def follow_up(
        self,
        entry: str | date,
        event: str,
        end: str | date,
        *,
        censor: str | None = None,
        birth: str | None = None,
        cause: str | None = None,
        date_order: str | Mapping[str, str] | None = None,
        date_origin: str | Mapping[str, str] | None = None,
    ) -> "Linkage":
        """Work out a cohort's follow-up from its dates, where a link to a register is the event.

        It adds the columns `time` in years, `event`, and `outcome`, which is "none" or the cause.
        With `birth` it adds `entry_age` and `exit_age`. `notes` counts every unusual date.

        Args:
            entry: The column of dates on which follow-up starts, or one date for all.
            event: The column of the linked events' dates. A blank means no link.
            end: The date up to which the register is complete, or a column of them.
            censor: A column of dates on which people left early, and blank for the others.
            birth: The column of dates of birth, for anything that needs an age.
            cause: A column that says which kind of event each one is.
            date_order: "dmy", "mdy" or "ymd", where the dates themselves leave it open. A dict
                gives it by column.
            date_origin: For dates that are stored as numbers, the program that counted them:
                "excel", "stata", "sas", "spss", "r" or "unix"; or "years". A dict gives it by
                column.

        Returns:
            A new linkage, which knows what each person's follow-up is if their link is false.

        Examples:
            >>> people = {"joined": ["2010-01-01"] * 2, "died": ["01JAN2014", None]}
            >>> cohort = jl.Linkage(people).follow_up("joined", "died", end="2018-01-01")
            >>> cohort.table[["time", "event"]].values.tolist()
            [[4.0, 1.0], [8.0, 0.0]]
        """
        given = (entry, event, end, censor, birth, cause, date_order, date_origin)
        arguments = {name: v for name, v in zip(ARGUMENTS, given, strict=True) if v is not None}
        if lacking := [name for name in ARGUMENTS[:3] if name not in arguments]:
            raise JaxlinkError(f"follow_up needs {' and '.join(lacking)} too.")
        earlier = self._follow_up.added if self._follow_up else []
        table = load_table(self._source.drop(columns=earlier))
        table, settings, follow_up = followed_up(table, self._own_options(), arguments)
        found = copy(self)
        found._source, found._follow_up = table.set_axis(self._source.index), follow_up
        found._options = described(table, self._own_options() | settings, LINKAGE).options
        found._is_published = False
        warn(*follow_up.warnings)
        return found

    def split(
        self,
        *,
        age: Sequence[float] | None = None,
        period: Sequence[float] | None = None,
        time: Sequence[float] | None = None,
    ) -> "Linkage":
        """Cut each person's follow-up into bands, for a regression on attained age or on period.

        In a formula, `time` and `event` are then those of an episode, and `age_band`, `period_band`
        and `time_band` say where it lies. It runs from `start` to `stop`, in years since entry.
        Standard errors are by person, and the review is still one of links.

        Args:
            age: The edges of the bands of attained age, such as [0, 50, 60, inf].
            period: Those of calendar time, such as [2005, 2010, 2015, inf].
            time: Those of years since entry.

        Returns:
            A new linkage, for `fit`.

        Examples:
            >>> dates = {"entry": "entered", "event": "died_on", "end": "2020-12-31"}
            >>> cohort = jl.example_cohort().follow_up(**dates, birth="born")
            >>> formula = "event ~ smoker + age_band + offset(log(time))"
            >>> fit = jl.fit(formula, cohort.split(age=[0, 70, np.inf]), family="poisson")
            >>> list(fit.params.index)
            ['Intercept', 'smoker', 'age_band[T.70 and over]']
        """
        found = copy(self)
        found._bands = {**self._bands, **checked_bands(age=age, period=period, time=time)}
        if not found._bands:
            raise JaxlinkError("split needs the edges of some bands: give age, period or time.")
        needed_columns(self._source, list(found._bands))
        if taken := [name for name in added_by_split(found._bands) if name in self._source]:
            raise JaxlinkError(f"split adds {listed(taken)}, which the table has. Rename your own.")
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options, and no data, for `Linkage.load` or `--linkage`.

        Args:
            path: A file name that ends in .toml.
        """
        steps = {
            "follow_up": self._follow_up.arguments if self._follow_up else {},
            "split": self._bands,
        }
        write_options(self._own_options(), steps, path)

    @staticmethod
    def load(table: Data, path: str | os.PathLike[str]) -> "Linkage":
        """Describe a table by the options in a linkage file.

        Args:
            table: As for `Linkage`.
            path: A file that `save` or `--save-linkage` wrote.

        Returns:
            The linkage.

        Examples:
            >>> jl.Linkage(jl.example_links(), review="is_match").save("linkage.toml")
            >>> jl.Linkage.load(jl.example_links(), "linkage.toml").options
            {'review': 'is_match'}
        """
        return Linkage._with_steps(table, *read_options(path))

    def __repr__(self) -> str:
        options = (
            f"{name}={value!r}" if is_storable(name, value) else f"{name}=[...]"
            for name, value in self._options.items()
        )
        return f"Linkage of {len(self._source):,} rows: {', '.join(options) or 'no options'}"

    @staticmethod
    def _for_planning(call: Described, without: str) -> "Linkage":
        """The linkage that a call of `plan` was about, with its keywords."""
        options = {n: v for n, v in call.options.items() if n in LINKAGE_INPUTS and n != without}
        found = Linkage(call.table, **options)
        found._follow_up, found._is_planned_for = call.follow_up, True
        return found

    def _own_options(self) -> dict[str, Any]:
        """Without those that `follow_up` set."""
        options = self._options | (self._follow_up.replaced if self._follow_up else {})
        return {name: value for name, value in options.items() if value is not None}

    @staticmethod
    def _with_steps(table: Data, options: Mapping[str, Any], steps: Steps) -> "Linkage":
        """Some options may name the columns that `follow_up` adds, and so come after it."""
        dates, bands = steps.get("follow_up"), steps.get("split")
        later = {n: v for n, v in options.items() if dates and n not in READ_BY_FOLLOW_UP}
        found = Linkage(table, **{n: v for n, v in options.items() if n not in later})
        if dates:
            found = Linkage(found.follow_up(**{**dict.fromkeys(ARGUMENTS), **dates}), **later)
        return found.split(**bands) if bands else found

    def _rows(self) -> Rows:
        table = load_table(self._source)
        return Rows(table, option_columns(table, self._options))
