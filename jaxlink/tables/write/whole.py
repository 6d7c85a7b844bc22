"""Files that appear whole or not at all, and replace nothing that would be missed."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain
from jaxlink.tables.inputs_read import may_replace_anything, require_no_input

if TYPE_CHECKING:
    import pandas as pd

DRAFTS = ".*.part"


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.with_name(DRAFTS.replace("*", secrets.token_hex(8)))
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode & 0o777)  # Linked records are often private.
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def output_file(
    path: str | os.PathLike[str], table: "pd.DataFrame | None" = None
) -> Iterator[BinaryIO]:
    """For every file that a user names. `table` is what it will hold, if that is one."""
    if Path(path).expanduser().is_file() and not may_replace_anything():
        from jaxlink.tables.write.answers_held import require_answers_kept

        require_no_input(path)
        require_answers_kept(path, table)
    try:
        with whole_file(path) as file:
            yield file
    except OSError as error:
        raise JaxlinkError(f"Cannot write {plain(path)}: {error.strerror or error}.") from None
