"""Bytes to text: the one place that decides what encoding a user's file is in."""

import codecs
import re
from pathlib import Path

from monitor.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text, with no byte-order mark and every line ending as `\\n`."""
    return decode(read_bytes(path), str(path), encoding)


def read_bytes(path: Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def decode(data: bytes, where: str, encoding: str | None = None) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    for name in [marked or encoding] if marked or encoding else ["utf-8", "gb18030", "cp1252"]:
        try:
            return re.sub("\r\n?", "\n", data.decode(name))
        except (UnicodeError, LookupError):
            continue
    raise InputError(f"{where}: not text in a known encoding; save it as UTF-8")
