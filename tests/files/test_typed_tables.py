"""DataFrames, Parquet and workbooks, whose cells have types."""

import datetime as dt
import io
import re
import zipfile
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from monitor.files.actions import actions_from_frame, read_actions
from monitor.files.closes import closes_from_frame, read_closes
from monitor.files.layout import Layout
from monitor.files.loans import loans_from_frame, read_loans
from monitor.files.tables.table import Table
from tests.files.samples import (
    ACTIONS,
    CLOSES,
    CLOSES_READ,
    LOANS,
    read_rows,
    refusal,
    rows_of,
    saved,
    workbook,
)

DAY = dt.datetime(2024, 1, 2)
SHAPES = {
    "as pandas reads it": lambda frame: frame,
    "dates in the index": lambda frame: frame.set_index("date"),
    "an index with no name": lambda frame: frame.set_index("date").rename_axis(None),
    "two index levels": lambda frame: frame.set_index(["symbol", "date"]),
    "shuffled": lambda frame: frame.iloc[[3, 0, 2, 1]],
    "float32": lambda frame: frame.astype({"close": "float32", "prev_close": "Float32"}),
    "categories": lambda frame: frame.astype({"symbol": "category", "date": "category"}),
    "nullable types": lambda frame: frame.convert_dtypes(),
    "objects": lambda frame: frame.astype(object),
    "codes as floats": lambda frame: frame.astype({"symbol": float}),
    "date objects": lambda frame: frame.assign(date=frame["date"].dt.date),
    "dates as numbers": lambda frame: frame.assign(date=frame["date"].dt.strftime("%Y%m%d").astype(int)),
    "decimals": lambda frame: frame.assign(prev_close=[Decimal(str(price)) for price in frame["prev_close"]]),
    "zoned": lambda frame: frame.assign(
        date=frame["date"].dt.tz_localize("Asia/Shanghai").dt.tz_convert("UTC")
    ),
    "two column levels": lambda frame: frame.pivot(index="date", columns="symbol").dropna(how="all"),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_frame_and_its_parquet_file_read_as_the_csv(write, name):
    frame = SHAPES[name](pd.read_csv(io.StringIO(CLOSES), parse_dates=["date"]))
    before = frame.copy()
    layout = Layout(timezone=ZoneInfo("Asia/Shanghai"))
    for result in (closes_from_frame(frame, layout), read_closes(write(frame.to_parquet()), layout)):
        assert [row for row in rows_of(result) if any(row[2:])] == CLOSES_READ
    pd.testing.assert_frame_equal(frame, before)


def test_a_wide_frame(write):
    frame = pd.DataFrame({"sh600000": [8.2, np.nan], "IBM": [None, 150]}, pd.date_range(DAY, periods=2))
    expected = [("2024-01-02", "600000", 8.2), ("2024-01-03", "600000", None), ("2024-01-03", "IBM", 150)]
    assert rows_of(closes_from_frame(frame), 3) == expected
    assert rows_of(closes_from_frame(frame.to_period()), 3) == expected
    assert read_rows(write(frame.to_parquet())) == expected


def test_what_was_read_reads_again_unchanged(write):
    frame = read_closes(write(CLOSES))
    pd.testing.assert_frame_equal(closes_from_frame(frame), frame)


def test_frames_get_the_same_checks():
    frame = pd.DataFrame({"date": [DAY, DAY], "symbol": ["A", "B"], "close": [1, -1.5]})
    assert "DataFrame, row 2: close: '-1.5' is negative" in refusal(closes_from_frame, frame)
    assert "no symbol column" in refusal(closes_from_frame, frame.drop(columns="symbol"))
    assert "row 2: date: a blank cell" in refusal(closes_from_frame, frame.assign(date=[DAY, pd.NaT]))
    assert "not Series" in refusal(closes_from_frame, frame["close"])


def test_loans_and_actions_from_frames(write):
    loans = pd.read_csv(io.StringIO(LOANS), dtype={"loan": str}, keep_default_na=False)
    assert loans_from_frame(loans.set_index("loan")) == read_loans(write(LOANS))
    assert actions_from_frame(pd.read_csv(io.StringIO(ACTIONS))) == read_actions(write(ACTIONS))


def test_a_workbooks_numbers_are_not_ambiguous_and_lose_their_noise(write):
    rows = [["date", "close"], [DAY, 1.234], ["2024-01-03", "--"], [45295, 0.1 + 0.2]]
    assert read_rows(write(workbook(Sheet1=rows), "ETF.xlsx"), decimal=",") == [
        ("2024-01-02", "ETF", 1.234),
        ("2024-01-03", "ETF", None),
        ("2024-01-04", "ETF", 0.3),
    ]


def test_a_sheet_for_each_symbol_and_one_for_loans(write):
    loans = [line.split(",") for line in LOANS.splitlines()]
    sheets = {"IBM": [["date", "close"], [DAY, 1]], "KO": [["date", "close"], [DAY, 2]], "Book": loans}
    path = write(workbook(**sheets), "desk.xlsx")
    assert read_rows(path) == [("2024-01-02", "IBM", 1), ("2024-01-02", "KO", 2)]
    assert [loan.loan for loan in read_loans(path)] == ["L1", "007"]


def test_a_number_format_keeps_leading_zeros(write):
    book = openpyxl.Workbook()
    book.active.append(["date", "symbol", "close"])
    book.active.append([DAY, 651, 31.31])
    book.active["B2"].number_format = "000000"
    assert read_rows(write(saved(book))) == [("2024-01-02", "000651", 31.31)]


def test_a_formula_is_read_by_its_saved_result(write):
    plain, out = io.BytesIO(workbook(Prices=[["date", "close"], [DAY, "=4.1*2"]])), io.BytesIO()
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(out, "w") as calculated:
        for name in source.namelist():
            calculated.writestr(name, re.sub(rb"</f>(<v ?/>|<v></v>)", b"</f><v>8.2</v>", source.read(name)))
    assert read_rows(write(out.getvalue())) == [("2024-01-02", "PRICES", 8.2)]


def test_a_formula_with_no_result_is_not_a_suspension(write):
    path = write(workbook(Prices=[["date", "close"], [], [DAY, "=4*2"]]))
    assert "sheet 'Prices', row 3: close: 'a formula with no saved result'" in refusal(read_closes, path)


def test_a_dictionary_column_is_read_as_its_text_whatever_entries_it_has():
    column = pa.DictionaryArray.from_arrays([3, None, 1, 0, 4], ["B", "", "unused", "B", " A"])
    for chunks in ([column], [column[:2], column[2:]]):
        cells, codes = Table("file", None, ["symbol"], [pa.chunked_array(chunks)], np.arange(5)).distinct(0)
        assert (cells, codes.tolist()) == (["B", "", "A"], [0, 1, 1, 0, 2])
