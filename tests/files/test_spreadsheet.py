import csv
import datetime as dt
import io

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.files.formats.spreadsheet import (
    csv_bytes,
    csv_file,
    format_price,
    inert,
    inert_cells,
    write_csv,
    write_records,
)
from tests.files.samples import refusal


@pytest.mark.parametrize(
    ("price", "text"),
    [
        (8.2, "8.20"),
        (8, "8.00"),
        (5.985, "5.985"),
        (np.float32(8.2), "8.20"),
        (8.2 * 3, "24.60"),
        (63.426910400390625, "63.426910400390625"),
        (1e-7, "0.0000001"),
        (np.nan, ""),
        (None, ""),
    ],
)
def test_prices(price, text):
    assert format_price(price) == text


@given(st.floats(1e-8, 1e9))
def test_formatting_keeps_a_prices_value(price):
    assert float(format_price(price)) == pytest.approx(price, rel=1e-15, abs=0)


@pytest.mark.parametrize("text", ["=1+1", "+86", "-2+3", "@SUM(A1)", " =1", "\tx", "＝1"])
def test_text_is_never_a_formula(text):
    assert csv_bytes([text], [[text]], bom=False).decode() == f"'{text}\r\n" * 2


def test_numbers_stay_numbers(tmp_path):
    row = [-1.5, np.int64(-2), "-12.50", np.nan, None, dt.date(2024, 1, 2), '张,"三"']
    write_csv(tmp_path / "out.csv", ["a"], [row])
    assert (
        tmp_path / "out.csv"
    ).read_bytes().decode() == '\ufeffa\r\n-1.5,-2,-12.50,,,2024-01-02,"张,""三"""\r\n'
    assert "cannot be written" in refusal(write_csv, tmp_path, ["a"], [])


TEXTS = st.text("ab ,\"\r\n\t'=-＋null0.e张", max_size=5)
CELLS = [st.none(), st.integers(), st.floats(), st.floats(-1e3, 1e3), st.dates(), st.booleans(), TEXTS]


@given(
    st.lists(st.sampled_from(CELLS), min_size=1, max_size=2).flatmap(lambda each: st.lists(st.one_of(each)))
)
def test_a_table_written_by_column_is_what_the_csv_module_writes(tmp_path_factory, column):
    cells = {"row, in order": list(range(len(column))), "cell": column}
    with csv_file(path := tmp_path_factory.getbasetemp() / "by_column.csv") as append:
        append(cells)
        append(cells)
    csv.writer(expected := io.StringIO()).writerows([cells, *list(zip(*cells.values(), strict=True)) * 2])
    assert path.read_bytes().decode("utf-8-sig") == expected.getvalue()


class Record(msgspec.Struct, array_like=True):
    name: str
    other: str
    figure: object


NAMES = st.one_of(
    TEXTS, st.sampled_from(["L1", "a-1", "-a", "null", "true", "1e5", "张三", "\u3000=1", "a]", "é", ""])
)
FIGURES = st.one_of(*CELLS[:2], st.floats(allow_nan=False, allow_infinity=False), *CELLS[3:6])


@given(st.lists(st.builds(Record, NAMES, NAMES, FIGURES), max_size=2))
def test_records_are_written_as_their_rows_are(tmp_path_factory, records):
    ours, theirs = (tmp_path_factory.getbasetemp() / name for name in ("records.csv", "rows.csv"))
    write_records(ours, Record, records)
    write_csv(theirs, Record.__struct_fields__, map(msgspec.structs.astuple, records))
    assert ours.read_bytes() == theirs.read_bytes()


@given(st.lists(TEXTS))
def test_a_column_is_made_inert_as_each_cell_is(texts):
    assert inert_cells(texts) == list(map(inert, texts))
