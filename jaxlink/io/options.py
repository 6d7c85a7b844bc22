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
    text: tuple[str, ...] = ()

    def keeps_as_text(self, column: str) -> bool:
        return any(fold(column) == fold(name) for name in self.text)
