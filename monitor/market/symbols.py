"""One name for each security, however a vendor spells it."""

import re
import unicodedata
from functools import lru_cache

_EXCHANGES = {
    **dict.fromkeys(("SH", "SS", "SSE", "SHSE", "XSHG"), "SH"),
    **dict.fromkeys(("SZ", "SZE", "SZSE", "XSHE"), "SZ"),
    **dict.fromkeys(("BJ", "BSE", "BJSE", "XBEI"), "BJ"),
}
_ANY = "|".join(_EXCHANGES)
_MAINLAND = re.compile(rf"(?:({_ANY})[.#:_ -]?)?([0-9]{{6}})(?:[.:_ -]?({_ANY}))?")
# The exchange on which a stock or fund with a code that starts so is listed.
_HOMES = (
    ("SH", ("5", "6", "90")),
    ("SZ", ("00", "15", "16", "18", "20", "30")),
    ("BJ", ("43", "83", "87", "92")),
)


@lru_cache(maxsize=1 << 16)
def canonical_symbol(text: str) -> str:
    """Upper case and trimmed; a mainland code keeps its exchange only where the code does not imply it.

    `sh600000` and `600000.SS` are `600000`. `000001.SZ`, a bank, is `000001`; `000001.SH`, an index, stays.
    """
    # NFKC turns the full-width letters and digits of a Chinese keyboard into plain ones.
    symbol = text.upper() if text.isascii() else _folded(_folded(text))
    symbol = symbol.strip()
    match = _MAINLAND.fullmatch(symbol)
    if match is None or bool(match[1]) == bool(match[3]):
        return symbol
    code, exchange = match[2], _EXCHANGES[match[1] or match[3]]
    return code if exchange == implied_exchange(code) else f"{code}.{exchange}"


def implied_exchange(code: str) -> str | None:
    """`SH`, `SZ` or `BJ` for the six digits of a mainland stock or fund."""
    return next((exchange for exchange, starts in _HOMES if code.startswith(starts)), None)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text.upper())
