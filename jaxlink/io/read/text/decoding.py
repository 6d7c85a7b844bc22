"""Bytes in any encoding to UTF-8."""

import codecs
import re
from contextlib import suppress

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted

# The earlier wins a tie. Greek, Hebrew and Arabic are here so as not to be taken for Cyrillic.
_CODE_PAGES = [
    *["cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256"],
    *["gb18030", "cp950", "cp949", "cp932", "euc_jp"],
]
_WESTERN_SIGNS = "€£¥¢§©®™°±²³µ¼½¾×÷·•…–—‘’‚“”„«»¡¿ªº´†‡‰\xa0\xad".encode("cp1252")
_WESTERN_WORD = re.compile(rb"(?=.*[A-Za-z])[A-Za-z\xc0-\xff\x8a\x8c\x8e\x9a\x9c\x9e\x9f]+")
_WORD = re.compile(rb"(?:[\x81-\xbf][@-{}~]|[A-Za-z\x80-\xff])+")
# In Big5 and Shift-JIS, common characters begin with what Windows-1252 has signs for.
_TWO_WIDE_CHARACTERS = re.compile(rb"(?:[\x81-\xbf][@-~\x80-\xfe]){2}")
# The second byte of a character may be | or \, but is never below @.
_WHOLE_CHARACTERS = re.compile(rb"(?:[\x80-\xff][@-~]?)+")
_ASCII = bytes(range(128))
_FEWEST_DISTINCT_BYTES = 5
_MOST_WORDS = 500
_CHANCE_COHERENCE = 0.35  # A few words fit the letters of some language this well by accident.
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 1_000_000
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Follow a byte-order mark, else `encoding`, else try UTF-8 and then a code page."""
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data.removeprefix(codecs.BOM_UTF8), "utf-8"
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding) or _unmarked_utf16(data[:4096])
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8").encode()
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = data.count(b"\n", 0, start) + 1
        if encoding is not None:
            raise JaxlinkError(
                f"Line {line} is not valid {encoding}. Name the file's encoding with --encoding, "
                "or save it as UTF-8."
            ) from None
    lenient = data.decode("utf-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(lenient))
    # A code page forms valid UTF-8 only by accident, so this is UTF-8 with something pasted in.
    if len(lenient) - len(lenient.encode("ascii", "ignore")) >= 2 * strays:
        text = _STRAY_BYTE.sub(_stray_character, lenient)
        sample = _sample(text, len(data[:start].decode()))
        notes.append(
            f"Bytes that are not UTF-8, from line {line} on, were read as Windows-1252, which "
            f"gives {sample}; --encoding changes that."
        )
        return text.encode()
    # The first bytes of a code page may pass for UTF-8, so `start` may lie within a character.
    start = len(data) - len(data.lstrip(bytes(range(128))))
    name, text = _by_code_page(data, start)
    line = data.count(b"\n", 0, start) + 1
    notes.append(
        f"The file is not UTF-8 and was read as {name}, which gives {_sample(text, start)} on "
        f"line {line}; --encoding changes that."
    )
    return text.encode()


def _by_code_page(data: bytes, start: int) -> tuple[str, str]:
    for name in likely_code_pages(data[max(start - 100, 0) : start + _SAMPLE_BYTES]):
        with suppress(UnicodeDecodeError):
            return name, data.decode(name)
    return "Windows-1252", _windows_1252(data)


def _sample(text: str, start: int) -> str:
    before = re.split("[\r\n]", text[max(start - 12, 0) : start])[-1]
    return quoted(before + re.split("[\r\n]", text[start : start + 12])[0])


def _stray_character(found: re.Match[str]) -> str:
    return _windows_1252(found[0].encode("utf-8", "surrogateescape"))


def _windows_1252(data: bytes) -> str:
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        # Five bytes have no meaning in Windows-1252. Latin-1 keeps distinct labels distinct.
        return data.decode("latin-1")


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and delimiters leave a zero in every other byte of UTF-16."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) < max(len(head) // 8, 1) or min(even, odd) * 4 > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def likely_code_pages(sample: bytes) -> list[str]:
    """The likeliest first, and none if the text may be Western or is too short to tell."""
    words = {word for word in _WORD.findall(sample) if not word.isascii()}
    foreign = list(filter(_is_foreign, words))
    variety = len(set(b"".join(foreign).translate(None, _ASCII)))
    if 2 * len(foreign) <= len(words) or variety < _FEWEST_DISTINCT_BYTES:
        return []
    from charset_normalizer import from_bytes

    # Numbers and English names would drown the evidence, so the detector sees none of them.
    text = b" ".join(list(dict.fromkeys(_WHOLE_CHARACTERS.findall(sample)))[:_MOST_WORDS]) + b" "
    text *= 1 + 200 // len(text)  # It does not weigh the letters of a short text.
    matches = from_bytes(text, steps=1, chunk_size=len(text), cp_isolation=_CODE_PAGES)
    ranked = sorted(
        (match.chaos, -match.coherence * (match.coherence > _CHANCE_COHERENCE), position, name)
        for match in matches
        for position, name in enumerate(_CODE_PAGES)
        if name in match.could_be_from_charset
    )
    return [name for *_, name in ranked]


def _is_foreign(word: bytes) -> bool:
    """Whether Windows-1252 would give neither a word with accents nor everyday signs."""
    if _TWO_WIDE_CHARACTERS.search(word):
        return True
    bare = word.translate(None, _WESTERN_SIGNS)
    return len(bare.translate(None, _ASCII)) > 1 and not _WESTERN_WORD.fullmatch(bare)
