"""Bytes to text: the one place that decides what encoding a user's file is in."""

import codecs
import re
from pathlib import Path

from monitor.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    ("\ufeff".encode("gb18030"), "gb18030"),
)
_SAMPLE_BYTES = 1 << 20
_HIGH_BYTES = re.compile(rb"[\x80-\xff]+")
_INSIDE_A_WORD = re.compile(rb"[a-z][\x80-\xff]{1,2}(?![\x80-\xff])|(?<![\x80-\xff])[\x80-\xff]{1,2}[a-z]")
# Joining Windows files leaves byte-order marks at the start of lines, and Ctrl-Z at the end.
_LEFTOVERS = re.compile("^\ufeff+|\x1a\\s*\\Z", re.MULTILINE)
CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's text, with no byte-order mark and with plain newlines."""
    return decode(read_bytes(path), str(path), encoding)


def read_bytes(path: Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def decode(data: bytes, where: str, encoding: str | None = None) -> str:
    """Decode by the file's own mark, else as `encoding`, else as UTF-8, GBK or Windows-1252."""
    if encoding is not None:
        check_encoding(encoding)
    name = _marked(data) or _unmarked(data, encoding)
    try:
        text = data.decode(name)
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{where}, line {line}: this is not {name} text; save the file as UTF-8, or give --encoding"
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{where}, line {line}: a NUL byte; the file is damaged or is not text")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _LEFTOVERS.sub("", text) if "\ufeff" in text or "\x1a" in text else text


def to_utf8(data: bytes, where: str, encoding: str | None = None) -> bytes:
    """What `decode` gives, as UTF-8, and with no copy of a file that is already so."""
    if data.isascii() and not any(byte in data for byte in b"\0\r\x1a"):
        return data
    return decode(data, where, encoding).encode(errors="replace")


def check_encoding(name: str) -> None:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(f"--encoding: {name!r} is not an encoding such as gbk or cp1252") from None


def shown(value: object) -> str:
    """A user's value as it may stand in a message: quoted, escaped and short."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _marked(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # With no mark, UTF-16 still shows in the zero half of each digit and separator.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(min(len(data), 4096) // 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _unmarked(data: bytes, named: str | None) -> str:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return named or _code_page(data)
    # One --encoding covers all of a command's files, so UTF-8 stays UTF-8. But a short GBK word can be valid
    # UTF-8 by chance, as letters below U+0800.
    if (
        named
        and not text.isascii()
        and len("中".encode(named, "ignore")) > 1
        and max(text, default="") < "\u0800"
    ):
        return named
    return "utf-8"


def _code_page(data: bytes) -> str:
    """GBK or Windows-1252 if the text is plausibly that; otherwise UTF-8, which then names the bad line."""
    first = _HIGH_BYTES.search(data)
    sample = data[first.start() - min(first.start(), 1) :][:_SAMPLE_BYTES] if first else b""
    runs = _HIGH_BYTES.findall(sample)
    utf8_runs = sum(run.decode(errors="ignore").encode() == run for run in runs)
    if utf8_runs > 1 and 2 * utf8_runs >= len(runs):
        return "utf-8"
    accents = len(_INSIDE_A_WORD.findall(sample))
    wide = re.sub("[\0-\x7f]+", "", sample.decode("gb18030", "replace"))
    everyday = len(wide.encode("gb2312", "ignore")) // 2
    # Korean decodes as GBK too, but only ever as the first half of its everyday characters.
    korean = len(set(wide)) >= 12 and max(wide.encode("gb2312", "ignore")[::2], default=0) <= 0xC8
    if not korean and 2 * everyday >= len(wide) and 2 * accents <= len(runs) and wide.count("\ufffd") <= 1:
        return "gb18030"
    # Western words have an accent or two in a row. Longer runs are another script, which cannot be told.
    return "cp1252" if max(map(len, runs)) <= 3 and not utf8_runs else "utf-8"
