"""A table gives the same result however it was saved."""

import bz2
import gzip
import io
import re
import zipfile

import pandas as pd
import pytest

from monitor.files.actions import read_actions
from monitor.files.closes import read_closes
from monitor.files.loans import read_loans
from tests.files.samples import ACTIONS, CLOSES, CLOSES_READ, LOANS, cells_of, rows_of, workbook


def with_header(text, change):
    header, _, body = text.partition("\n")
    return f"{change(header)}\n{body}"


def with_cells(text, change, separator=","):
    return "".join(separator.join(change(row)) + "\n" for row in cells_of(text))


def zipped(text):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/table.csv", text)
        archive.writestr("__MACOSX/._table.csv", b"\0\5")
    return out.getvalue()


def dates_as(pattern):
    return lambda text: re.sub(r"\d{4}-\d\d-\d\d", lambda date: f"{pd.Timestamp(date[0]):{pattern}}", text)


VARIANTS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "Excel's Unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "accents apart": lambda text: text.replace("ü", "u\u0308"),
    "no last line end": str.rstrip,
    "semicolons": lambda text: text.replace(",", ";"),
    "bars": lambda text: text.replace(",", " | "),
    "Chinese commas": lambda text: text.replace(",", "，"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "all quoted, with spaces": lambda text: with_cells(text, lambda row: (f' "{cell}" ' for cell in row)),
    "cells as text formulas": lambda text: with_cells(text, lambda row: (f'="{cell}"' for cell in row)),
    "tabs after cells": lambda text: text.replace(",", "\t,"),
    "upper case": lambda text: with_header(text, str.upper),
    "header with spaces": lambda text: with_header(text, lambda header: header.replace("_", " ").title()),
    "title": lambda text: "Export, March\nAs of,2024-03-01\nSymbol,all\n\n" + text,
    "empty rows": lambda text: "\n" * 80 + text.replace("\n", "\n,,,\n \n"),
    "comments": lambda text: with_header(text, lambda header: f"# by desk\n{header}") + "# 2 rows\n",
    "footer": lambda text: text + "Total,,5\n\nSource: the exchange, 2024\n数据来源:通达信\n",
    "header again": lambda text: text + text.partition("\n")[0],
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "trailing separator below the header": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing blanks dropped": lambda text: text.replace(",\n", "\n"),
    "columns reversed": lambda text: with_cells(text, reversed),
    "a note of two lines": lambda text: with_cells(text, lambda row: [*row, '"see,\nabove"']),
    "day first": dates_as("%d.%m.%Y"),
    "month first": dates_as("%m/%d/%y"),
    "compact dates": dates_as("%Y%m%d"),
    "Chinese dates": dates_as("%Y年%m月%d日"),
    "month names": dates_as('"%a, %b %d, %Y"'),
    "times": dates_as("%Y-%m-%d 15:00:00"),
    "lost leading zeros": lambda text: text.replace("000651", "651"),
    "vendors' symbols": lambda text: text.replace("000651", "sz.000651").replace("600000", "'600000.SS"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "zip": zipped,
    "xlsx": lambda text: workbook(Notes=[["From the back office"]], Data=[["Title"], [], *cells_of(text)]),
    "Parquet": lambda text: pd.read_csv(
        io.StringIO(text), dtype={"loan": str}, parse_dates=["date"], keep_default_na=False, na_values=[""]
    ).to_parquet(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(write, name):
    variant = VARIANTS[name]
    assert rows_of(read_closes(write(variant(CLOSES)))) == CLOSES_READ
    assert read_loans(write(variant(LOANS))) == read_loans(write(LOANS))
    assert read_actions(write(variant(ACTIONS))) == read_actions(write(ACTIONS))
