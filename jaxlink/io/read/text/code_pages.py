"""Which code page a text is in, when it is in another script than Latin."""

import re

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
