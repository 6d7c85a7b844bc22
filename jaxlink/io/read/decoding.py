"""Bytes to UTF-8."""

import codecs
import re

from jaxlink.errors import JaxlinkError

_WESTERN = "cp1252"
# Among all that it knows, the library takes Western names for Baltic or Central European ones.
_ENCODINGS = [
    *[_WESTERN, "utf_16", "utf_32", "cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256"],
    *["gb18030", "cp950", "cp949", "cp932", "euc_jp"],
]
_ACCENT_IN_UTF8 = re.compile(rb"[a-z]\xc3[\x80-\xbf]")


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = "utf-8-sig" if data.startswith(codecs.BOM_UTF8) else encoding
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        # In a file that is partly UTF-8, any guess would spell one label in two ways.
        if encoding is not None or _ACCENT_IN_UTF8.search(data):
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise JaxlinkError(
                f"Line {line} is not valid {encoding or 'UTF-8, as others are'}. Name the file's "
                "encoding with --encoding, or save it as UTF-8."
            ) from None
    from charset_normalizer import from_bytes

    found = [
        name
        for each in from_bytes(data, cp_isolation=_ENCODINGS)
        for name in each.could_be_from_charset
    ]
    encoding = _WESTERN if _WESTERN in found or not found else found[0]
    if not encoding.startswith("utf"):
        notes.append(f"The file is not UTF-8, and was read as {encoding}; --encoding changes that.")
    return to_utf8(data, encoding, notes)
