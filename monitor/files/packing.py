"""Compressed files, known by their first bytes and not by their names."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable

from monitor.errors import InputError

_FORMATS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


def decompressed(data: bytes, where: str) -> bytes:
    for mark, decompress in _FORMATS.items():
        if data.startswith(mark):
            try:
                return decompress(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{where}: the compressed file is damaged or cut short: {error}") from None
    return data
