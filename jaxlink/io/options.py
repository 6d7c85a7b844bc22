"""What a user can say about a file that the file does not say itself."""

from dataclasses import dataclass

from jaxlink.io.cells import fold


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`, checked."""

    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    sheet: str | int | None = None
    skip: int | None = None
    missing: tuple[str, ...] = ()
    identifiers: tuple[str, ...] = ()

    def is_identifier(self, column: str) -> bool:
        return any(fold(column) == fold(name) for name in self.identifiers)
