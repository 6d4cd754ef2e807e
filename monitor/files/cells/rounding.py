"""Names that a spreadsheet took for numbers, and rounded."""

import re

ROUNDED = (
    "is a long number that a spreadsheet has rounded, so different names may have become one; "
    "export it again with the column as text"
)
CUT_SHORT = (
    "ends in zeros, as a long number does that a spreadsheet has rounded, so different names "
    "may have become one. If so, export it again with the column as text"
)

# 1e5 and 12E345 may be ids. A spreadsheet writes a decimal mark or a sign.
_E_NOTATION = re.compile(r"[1-9]([.,][0-9]+[eE]\+?|[eE]\+)[0-9]{1,3}")


def is_rounded(name: str) -> bool:
    return bool(_E_NOTATION.fullmatch(name))


def any_rounded(names: list[str]) -> bool:
    together = "".join(names)
    return any(sign in together for sign in ".,+") and any(map(is_rounded, names))


def is_long_number(name: str) -> bool:
    """Whether a spreadsheet would show it in E notation."""
    return len(name) > 11 and name.isdigit() and name[0] != "0"


def long_numbers(names: list[str]) -> list[str]:
    return list(filter(is_long_number, filter(str.isdigit, names)))


def is_cut_short(name: str) -> bool:
    """A spreadsheet keeps 15 digits, and only the 6 that it shows once it has saved them as text."""
    return is_long_number(name) and not name[15 if len(name) > 15 else 6 :].strip("0")
