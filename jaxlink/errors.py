"""The one exception and the one warning that jaxlink raises on purpose."""


class JaxlinkError(ValueError):
    """A refusal. The message names the cause and, where there is one, the way out."""


class JaxlinkWarning(UserWarning):
    """A result that was computed but should not be trusted as it stands."""
