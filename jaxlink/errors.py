"""The one exception and the one warning that jaxlink raises on purpose."""

import warnings
from numbers import Integral


class JaxlinkError(ValueError):
    """A refusal. The message names the cause and, where there is one, the way out."""


class JaxlinkWarning(UserWarning):
    """A result that was computed but should not be trusted as it stands."""


def warn(*messages: str, stacklevel: int = 3) -> None:
    for message in messages:
        warnings.warn(message, JaxlinkWarning, stacklevel=stacklevel)


def require_count(value: object, name: str, *, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise JaxlinkError(f"{name} must be a whole number of at least {least}, not {value!r}.")
