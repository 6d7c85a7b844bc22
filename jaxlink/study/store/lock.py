"""A lock on a folder that ends with its process."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain

LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so a killed run leaves none behind."""
    with (folder / LOCK).open("ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise JaxlinkError(
                    f"Another run is writing to {plain(folder)}. Wait for it, or stop it."
                ) from None
            raise JaxlinkError(
                f"Cannot lock {plain(folder)}: {error.strerror}. Choose a folder on a local disk."
            ) from None
        yield
