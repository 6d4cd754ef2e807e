"""Symbols and ids, from cells and from file names."""

import re
from collections.abc import Callable
from functools import lru_cache
from itertools import repeat
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from monitor import limits
from monitor.arrays import Smalls
from monitor.errors import InputError
from monitor.files.cells.rounding import (
    CUT_SHORT,
    ROUNDED,
    any_rounded,
    is_cut_short,
    is_long_number,
    is_rounded,
    long_numbers,
)
from monitor.files.clashes import BOOKED, PRICED
from monitor.files.formats.text import CONTROL, shown
from monitor.files.layout import Layout
from monitor.files.tables.columns import Found, key_of, missing_column
from monitor.files.tables.table import Table, are_bare, is_text
from monitor.files.telling import note, note_each
from monitor.market.names import plain_name
from monitor.market.symbols import canonical_symbol, implied_exchange, is_marked_by_case, market_of

_MAINLAND_HEADERS = ("stkcd", "tscode", "股票代码", "证券代码")
_MARKED_CODE = re.compile(
    r"(?<![a-z0-9])((sh|sz|bj)[.#_-]?[0-9]{6}|[0-9]{6}[._-]?(sh|ss|sz|bj|xshg|xshe))(?![a-z0-9])",
    re.IGNORECASE,
)
_DATES_AND_COPIES = re.compile(
    r"(?<![0-9])(19|20)[0-9]{2}(-?[01][0-9]-?[0-3][0-9])(?![0-9])|\(\d\d?\)$|- copy$"
)
# Words in a downloaded file's name that are not part of the symbol.
_FILLER = re.compile(
    r"historic(al)?(data|quotes|prices)?|history|data|daily|prices?|closes?|quotes?|stock|export|wkn|to|"
    r"dividends?|splits?|actions|yahoo|yfinance|investing|ariva|netease|tdx|tushare|akshare|baostock|stooq|nasdaq|"
    r"历史数据|历史行情|日线|行情"
)
# Years, months, dates, quarters and the numbers of parts or copies, with what joins them to a path.
_PERIODS = re.compile(
    r"(?i)[-_ /]*(?<![a-z0-9])((?:year|month|day|date)=)?"
    r"((19|20)[0-9]{2}([01][0-9]([0-3][0-9])?)?|\(?(q|h|part)?[0-9]{1,2}\)?|copy|to)(?![a-z0-9])"
)


class NameColumn(NamedTuple):
    """The text of each row is `distinct[codes[row]]`."""

    distinct: list[str]
    codes: Smalls

    def per_row(self) -> list[str]:
        texts: list[str] = np.array(self.distinct, object)[self.codes].tolist()
        return texts


def read_ids(table: Table, index: int) -> list[str]:
    return read_names(table, index).per_row()


def read_own_ids(table: Table, index: int) -> list[str]:
    """`read_ids`, where each row is likely to have its own, so that looking for repeats would not pay."""
    if not (is_text(table.columns[index]) and are_bare(cells := table.text(index).to_pylist())):
        return read_ids(table, index)
    names = NameColumn(cells, np.arange(len(cells), dtype=np.int32))
    _check(table, index, names, limits.ID_LENGTH)
    _check_digits(table, index, names)
    return names.distinct


def read_names(table: Table, index: int, *, needed: bool = True) -> NameColumn:
    """Text as written, but for the space around it and what cannot be seen."""
    cells, codes = table.distinct(index)
    names = NameColumn(cells if are_bare(cells) else list(map(plain_name, cells)), codes)
    _check(table, index, names, limits.ID_LENGTH, needed=needed)
    _check_digits(table, index, names)
    if len(set(names.distinct)) < len(cells):
        firsts: dict[str, int] = {}
        again = [
            firsts.setdefault(name, code) != code and bool(name) for code, name in enumerate(names.distinct)
        ]
        cause = "is also written with other spaces or unseen characters, and both are read as one name"
        table.tell(np.array(again, bool)[codes], index, cause)
    return names


def _check_digits(table: Table, index: int, names: NameColumn) -> None:
    long = long_numbers(names.distinct)
    if table.evidence.everywhere(("cut short", index), all(map(is_cut_short, long))) and long:
        table.tell(np.array(list(map(is_long_number, names.distinct)))[names.codes], index, CUT_SHORT)
    if pa.types.is_float32(table.columns[index].type):
        table.refuse(np.abs(table.columns[index].to_numpy(zero_copy_only=False)) >= 2**24, index, ROUNDED)


def read_symbols(table: Table, found: Found, layout: Layout) -> NameColumn:
    """Canonical symbols from their column, or else from the name of the file."""
    use = BOOKED if "account" in found else PRICED if "close" in found else "recorded"
    if "symbol" not in found:
        symbol = _labelled_symbol(table)
        _note_source(table, symbol, use)
        written = next(
            (word for word in re.split("[_ ]", table.label or "") if word.upper() == symbol), symbol
        )
        note_symbols([written], [symbol], table.where, use)
        return NameColumn([symbol], np.zeros(len(table), np.int32))
    index = found["symbol"]
    cells, codes = table.distinct(index)
    names = NameColumn(list(map(speller(table, cells, table.header[index], layout), cells)), codes)
    _check(table, index, names, limits.SYMBOL_LENGTH)
    if "exchange" in found:
        cells, names = _with_exchanges(cells, names, NameColumn(*table.distinct(found["exchange"])))
    elif marked := _MARKED_CODE.search(table.label or ""):
        # The index 000001.SH is often saved under its full name with the bare code inside.
        bare = {cell.lstrip("'") for cell in cells}
        if table.evidence.everywhere("named code", bare <= {canonical_symbol(marked[0])[:6]}):
            names = NameColumn([canonical_symbol(marked[0])] * len(cells), codes)
    note_symbols(cells, names.distinct, table.where, use)
    folder = PurePath(table.where).parent.name.rpartition("=")[2]
    for symbol in names.distinct if (market := market_of(folder)) and use == PRICED else ():
        note("exchange", symbol, str(market), table.where, "folder")
    return names


def note_symbols(cells: list[str], symbols: list[str], place: str, use: str) -> None:
    """Note how each symbol was written, where that may be all that tells two securities apart."""
    note_each("use", zip(symbols, repeat(use)), place)
    spellings = [
        (symbol, cell if cell != symbol and is_marked_by_case(cell) else symbol)
        for cell, symbol in zip(cells, symbols, strict=True)
    ]
    note_each("spelling", spellings, place)
    in_full = set(cells)
    for cell, symbol in zip(cells, symbols, strict=True):
        # A spreadsheet drops the zeros of a whole column, so only a mixture is a sign of two codes.
        if symbol.startswith("00") and cell.isdigit() and (use == PRICED or symbol in in_full):
            note("zeros", symbol, cell, place, use if use == PRICED else place)


def _note_source(table: Table, symbol: str, use: str) -> None:
    """Files of one symbol may differ in their dates. Any other difference may be all that tells two apart."""
    if not _MARKED_CODE.search(table.label or ""):
        path = f"{PurePath(table.where).parent}/{table.label}"
        note("source", symbol, _PERIODS.sub("", path), table.where, use)


def speller(table: Table, cells: list[str], header: str, layout: Layout) -> Callable[[str], str]:
    """A function from one of `cells` to its symbol.

    A spreadsheet turns 000651 into 651. But 700 is a whole code in Hong Kong, so zeros are put back only
    where the exchange, the header or the other codes show a mainland market.
    """
    mainland = (
        str(layout.timezone) == "Asia/Shanghai"
        or key_of(header) in _MAINLAND_HEADERS
        or table.evidence.anywhere("mainland codes", any(map(_is_mainland_code, map(_bare_symbol, cells))))
    )

    return _mainland_symbol if mainland else _bare_symbol


def checked_symbol(symbol: str, place: str) -> str:
    if cause := _fault(symbol, limits.SYMBOL_LENGTH):
        raise InputError(f"{place}: the symbol {shown(symbol)} {cause}")
    return symbol


def _is_mainland_code(symbol: str) -> bool:
    return len(symbol) == 6 and bool(re.fullmatch("[0-9]{6}", symbol) and implied_exchange(symbol))


@lru_cache(maxsize=1 << 16)
def _bare_symbol(cell: str) -> str:
    return canonical_symbol(re.sub(r"^'(.*?)'?\Z|^([0-9]+)\.0+\Z", r"\1\2", cell))


def _mainland_symbol(cell: str) -> str:
    symbol = _bare_symbol(cell)
    return symbol.zfill(6) if len(symbol) < 5 and re.fullmatch("[1-9][0-9]*", symbol) else symbol


def _with_exchanges(
    cells: list[str], symbols: NameColumn, exchanges: NameColumn
) -> tuple[list[str], NameColumn]:
    """Tell 000001 in Shanghai from 000001 in Shenzhen, and 700 in Hong Kong from 000700."""
    count = max(len(exchanges.distinct), 1)
    pairs, codes = np.unique(symbols.codes.astype(np.int64) * count + exchanges.codes, return_inverse=True)
    markets = list(map(market_of, exchanges.distinct))
    written, names = [], []
    for pair in pairs.tolist():
        cell, symbol, market = cells[pair // count], symbols.distinct[pair // count], markets[pair % count]
        if market in ("SH", "SZ", "BJ") and re.fullmatch("[0-9]{6}", symbol):
            symbol = canonical_symbol(f"{symbol}.{market}")
        elif market not in (None, "SH", "SZ", "BJ"):
            symbol = _bare_symbol(cell)
        written.append(cell)
        names.append(symbol)
    return written, NameColumn(names, codes.astype(np.int32))


def _labelled_symbol(table: Table) -> str:
    if table.label is None:
        raise missing_column(table, ["symbol"])
    label = table.label
    marked = _MARKED_CODE.search(label) or re.match(r"[0-9]{6}(?= .*日线)", table.title)
    if marked:
        return canonical_symbol(marked[0])
    words = re.split(r"([_ ]+|-(?=[A-Za-z]{4}))", _DATES_AND_COPIES.sub("", label.lower()))
    kept = [at for at in range(0, len(words), 2) if words[at].strip("-") and not _FILLER.fullmatch(words[at])]
    while len(kept) > 1 and re.fullmatch("(19|20)[0-9]{2}(-(19|20)[0-9]{2})?", words[kept[-1]]):
        kept.pop()
    name = "".join(words[kept[0] : kept[-1] + 1]).strip("-") if kept else label
    # 600000_浦发银行, and 浦发银行(600000).
    code = re.match(r"([0-9]{6})(?![0-9a-z.])", name) or re.fullmatch(r"[^a-z0-9]+([0-9]{6})[^a-z0-9]*", name)
    return checked_symbol(canonical_symbol(code[1] if code else name), f"{table.where}: from the name")


def _check(table: Table, index: int, names: NameColumn, longest: int, *, needed: bool = True) -> None:
    table.evidence.step()
    if _are_plainly_sound(names.distinct, longest, needed):
        return
    for code, name in enumerate(names.distinct):
        if (name or needed) and (cause := _fault(name, longest)):
            raise table.fault(int((names.codes == code).argmax()), index, cause)


def _are_plainly_sound(names: list[str], longest: int, needed: bool) -> bool:
    """A quick look at all of them at once. If it fails, `_fault` judges each."""
    if (needed and not all(names)) or max(map(len, names), default=0) > longest:
        return False
    return "".join(names).isprintable() and not any_rounded(names)


def _fault(name: str, longest: int) -> str | None:
    if not name:
        return "is not allowed"
    if len(name) > longest:
        return f"is longer than {longest} characters"
    if is_rounded(name):
        return ROUNDED
    return "holds a control character" if CONTROL.search(name) else None
