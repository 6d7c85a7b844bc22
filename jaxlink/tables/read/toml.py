"""A file of settings: TOML that holds values only, so that opening one never runs code."""

import codecs
import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain


@contextmanager
def settings_in(path: str | os.PathLike[str], newest: int) -> Iterator[dict[str, object]]:
    """Its keys, if its version is at most `newest`. A refusal of any of them names the file."""
    try:
        settings = tomllib.loads(_decoded(Path(path).expanduser().read_bytes()))
        if type(version := settings.get("version")) is not int or version < 1:
            raise JaxlinkError(f"The file must start with version = {newest}.")
        if version > newest:
            raise JaxlinkError(
                f"version is {version}, and this jaxlink reads up to {newest}. Upgrade it."
            )
        yield settings
    except OSError as error:
        raise JaxlinkError(f"Cannot read {plain(path)}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise JaxlinkError(f"{plain(path)} is not valid TOML: {error}.") from None
    except JaxlinkError as refusal:
        raise JaxlinkError(f"{plain(path)}: {refusal}") from None


def _decoded(data: bytes) -> str:
    """TOML is UTF-8, but Windows editors and shells add a byte-order mark or write UTF-16."""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise JaxlinkError(f"Line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
