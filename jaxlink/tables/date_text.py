"""Dates and timestamps written as text, which are recognised but not parsed."""

import re
from collections.abc import Sequence

_DAY, _MONTH, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(1[89]|2\d|99)\d\d"
_ANY_YEAR = rf"({_YEAR}|\d\d)"
# How months start in English, and where they differ in French, German and Spanish.
_NAME = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    r"|fév|avr|mai|jui|aoû|déc|mär|mrz|okt|dez|ene|abr|ago|dic)[^\W\d_]{0,7}\.?"
)
_DATES = [
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    rf"({_DAY}[-/]{_MONTH}|{_MONTH}[-/]{_DAY})[-/]{_ANY_YEAR}",
    rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}|(?=\d\d\.\d\d\.){_DAY}\.{_MONTH}\.\d\d",
    rf"{_DAY}(\.|st|nd|rd|th)?[- /]?{_NAME}[- /]?{_ANY_YEAR}",
    rf"{_NAME}[- ]{_DAY}(st|nd|rd|th)?,?[- ]{_YEAR}|{_YEAR}[- ]{_NAME}[- ]{_DAY}",
    rf"{_YEAR}年{_MONTH}月{_DAY}日|{_YEAR}\d{{4}}(?=T)",
]
_MONTHS = rf"{_YEAR}[-/m]{_MONTH}|{_MONTH}[-/]{_YEAR}|{_NAME}([- ]?{_YEAR}|-\d\d)"
_DATE = re.compile(
    rf"([a-z]{{3,9}},? )?({'|'.join(_DATES)})(,?[ T:]\d\d?:?\d\d.{{0,30}})?|{_MONTHS}",
    re.IGNORECASE,
)
_DURATION = re.compile(r"-?\d+ days?(,? \+?[\d:.]+)?|\d+:\d\d(:[\d.]+)?|P(\d+D|T\d)[\dTHMS.]*")


def mostly_dates(cells: Sequence[object]) -> bool:
    """One date among numbers is a slip, and one among words is a label."""
    return _mostly(_DATE, cells)


def mostly_durations(cells: Sequence[object]) -> bool:
    return _mostly(_DURATION, cells)


def _mostly(pattern: re.Pattern[str], cells: Sequence[object]) -> bool:
    sample = cells[:: max(len(cells) // 200, 1)]
    return 2 * sum(bool(pattern.fullmatch(str(cell).strip())) for cell in sample) > len(sample)
