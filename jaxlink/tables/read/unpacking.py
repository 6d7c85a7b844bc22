"""Compressed files, and the limit on what they may unpack to."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed

ALWAYS_ALLOWED_BYTES = 250_000_000
MAX_EXPANSION = 250
MAX_BYTES = 16_000_000_000

_BLOCK = 16_384  # small, since zipfile unpacks this much LZMA at once, whatever comes of it
_ZIP = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}


def unpacked(data: bytes) -> bytes:
    """The file inside a compressed one. A workbook stays packed, once it is checked."""
    source = io.BytesIO(data)
    opener = next((opener for mark, opener in _COMPRESSIONS.items() if re.match(mark, data)), None)
    if opener:
        content = _joined(_blocks(opener(source)), source.tell)
    elif data.startswith(_ZIP) and not _is_workbook(archive := zipfile.ZipFile(source)):
        content = _joined(_member_blocks(archive, _only_member(archive)), source.tell)
    else:
        content = data
    if content.startswith(_ZIP):
        archive, size = zipfile.ZipFile(io.BytesIO(content)), 0
        check_size(sum(member.file_size for member in archive.infolist()), len(data))
        for member in archive.infolist():
            for block in _member_blocks(archive, member):
                check_size(size := size + len(block), len(data))
    return content


def most_bytes(packed: int) -> int:
    """What a file of this size may unpack to."""
    return min(max(MAX_BYTES, packed), max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * packed))


def check_size(
    size: int, packed: int, way_out: str = "unpack it yourself, or save the table as plain CSV"
) -> None:
    """Refuse to make `size` bytes out of `packed` bytes, if that is past the limit."""
    if size <= most_bytes(packed):
        return
    limit = f"{ALWAYS_ALLOWED_BYTES / 1e6:g} MB and {MAX_EXPANSION} times its packed size"
    limit = f"{MAX_BYTES / 1e9:g} GB" if size > MAX_BYTES else limit
    raise JaxlinkError(
        f"The file unpacks to more than {limit}, which is the limit. If you trust it, {way_out}."
    )


def _joined(blocks: Iterator[bytes], consumed: Callable[[], int]) -> bytes:
    """Comparing with the input read so far stops a large bomb as early as a small one."""
    content = io.BytesIO()
    for block in blocks:
        content.write(block)
        check_size(content.tell(), consumed())
    return content.getvalue()


def _blocks(stream: Any) -> Iterator[bytes]:
    with stream:
        while block := stream.read(_BLOCK):
            yield block


def _member_blocks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    member.file_size = 2**62  # Read to the real end, as other libraries will, not the declared one.
    if member.compress_type != zipfile.ZIP_BZIP2:
        return _blocks(archive.open(member))
    # zipfile unpacks bzip2 without a bound, so take the raw stream, which has its own checksum.
    member.compress_type = zipfile.ZIP_STORED
    del member.CRC
    return _blocks(bz2.BZ2File(archive.open(member)))


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return bool({"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()))


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
    if len(names) != 1:
        raise JaxlinkError(f"The archive holds {listed(names)}. Unpack it and name one table.")
    return archive.getinfo(names[0])
