"""Closes that are read in chunks and set aside are those that `read_closes` gives, errors included."""

import gzip
import os
import resource
import tempfile
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.demo.synthetic import synthetic_closes
from monitor.errors import InputError
from monitor.files.closes import read_closes
from monitor.files.closes_by_date import FrameCloses, StoredCloses
from monitor.files.formats import scratch
from monitor.files.formats.stored_columns import StoredColumns
from monitor.files.layout import Layout
from tests.files.samples import CLOSES, refusal
from tests.files.test_variants import VARIANTS

BARS = "date,symbol,open,high,low,close,volume\n"


def contents(by_date):
    days = {day: by_date.closes(span) for day, span in by_date.spans.items()}
    return by_date.priced, [
        (day, each.symbols, np.nan_to_num([each.close, each.prev_close, each.volume], nan=-1).tolist())
        for day, each in days.items()
    ]


def outcome(read):
    try:
        return contents(read())
    except InputError as error:
        return str(error)


def read_both_ways(path, *sizes, **options):
    layout = Layout(**options)
    whole = outcome(lambda: FrameCloses(read_closes(path, layout)))
    for size in sizes or (1, 40):
        assert outcome(lambda size=size: StoredCloses(path, layout, chunk_bytes=size)) == whole
    return whole


def rows(header, *lines):
    return "\n".join([header, *lines, ""])


@pytest.mark.parametrize("name", VARIANTS)
def test_every_way_of_saving(write, monkeypatch, name):
    clean = read_both_ways(write(CLOSES), 1000)
    monkeypatch.setattr(scratch, "BLOCK_BYTES", 7)
    assert read_both_ways(write(VARIANTS[name](CLOSES)), 1) == clean


PROVED_ELSEWHERE = {
    "day first": rows("date,close", "01/02/2024,1", "02/02/2024,2", "13/02/2024,3"),
    "month first": rows("date,close", "02/13/2024,3", "02/01/2024,1", "2024-02-02,2"),
    "decimal comma": rows("date;close", "2024-01-02;1.234", "2024-01-03;2.345", "2024-01-04;1.234,5"),
    "decimal point": rows("date;close", "2024-01-02;1,234", "2024-01-03;7", "2024-01-04;8.2"),
    "mark in another column": rows("date;close;open", "2024-01-02;1.234;5", "2024-01-03;2.345;1,5"),
    "lost zeros": rows("date,symbol,close", "2024-01-02,651,1", "2024-01-03,651,1", "2024-01-03,600000,2"),
    "tickers as names": rows("date,name,close", "2024-01-02,AA,1", "2024-01-03,AA,1", "2024-01-03,B,2"),
    "a changing name": rows("date,name,close", "2024-01-02,A,1", "2024-01-03,B,1", "2024-01-04,B Inc,2"),
    "late listing": rows("date,A,B", "2024-01-02,1,", "2024-01-03,,", "2024-01-04,,2", "2024-01-05,1,"),
    "unnamed dates": rows(",A,B", "2024-01-02,1,2", ",,", "# note", "2024-01-03,1,2"),
    "a fund": BARS + "2024-01-02,F,1,1,1,1,0\n2024-01-03,F,2,2,2,2,0\n2024-01-04,F,2,2,2,2,0\n",
    "not a fund": BARS + "2024-01-02,F,1,1,1,1,0\n2024-01-03,F,2,2,2,2,0\n2024-01-04,F,3,3,3,3,9\n",
    "a price repeated": rows(
        "date,close,volume", "2024-01-05,8,0", "2024-01-04,8,0", "2024-01-03,,", "2024-01-02,8,5"
    ),
    "a row repeated": rows("date,close,volume", "2024-01-02,8,", "2024-01-03,9,1", "2024-01-02,8,5"),
    "stray quotes": rows("date,close,note", '2024-01-02,1,5" disk', '2024-01-03,2,"a\n\nb"', "2024-01-04,3,"),
}

FAULTS = {
    "is ambiguous: nothing": rows("date,close", "2024-01-01,1", "01/02/2024,1", "02/03/2024,2"),
    "another order than '13/02/2024' on line 3": rows(
        "date,close", "01/02/2024,1", "13/02/2024,2", "03/02/2024,2", "02/14/2024,3"
    ),
    "line 4: date: 'soon' is not a date": rows("date,close", "01/02/2024,1", "02/02/2024,1", "soon,2"),
    "another decimal mark than '8.2'": rows("date;close", "2024-01-02;8.2", "2024-01-03;7", "2024-01-04;8,2"),
    "is ambiguous: it could": rows("date;close", "2024-01-02;7", "2024-01-03;1.234", "2024-01-04;1,234"),
    "line 3: close: 'x' is not": rows("date;close", "2024-01-02;1,234", "2024-01-03;x", "2024-01-04;1,5"),
    "line 3: date: 'Total'": rows("date,close", "2024-01-02,1", "Total,1", "2024-01-03,1"),
    "could each be": rows("date,close,Close", "2024-01-02,1,1", "2024-01-03,1,2"),
    "line 4: the row has 2": rows("date,close,volume", "2024-01-02,1,1", "2024-01-03,1,1", "2024-01-04,1"),
    "line 4: the row has 4": rows("date,close,note", "2024-01-02,1,", "2024-01-03,1,", "2024-01-04,1,000,"),
    "line 4: the last row stops early": "date,close,volume\n2024-01-02,1,1\n2024-01-03,1,1\n2024-01-04,1",
    "line 3: a quote is not closed": rows("date,close", "2024-01-02,1", '2024-01-03,"1', "2024-01-04,1"),
    "line 4: PRICES on 2024-01-02 has the prev_close 6, but 5 at": rows(
        "date,close,prev_close", "2024-01-02,8,5", "2024-01-03,9,1", "2024-01-02,8,6", "2024-01-03,7,1"
    ),
    "line 3: a quote is not closed, or": rows("date,close,note", '2024-01-02,1,5" disk', '2024-01-03,2,"a'),
    "line 2: date: 'x' is not": rows("date,close", "x,1", "2024-01-03,1", "# note", "y"),
    "no rows of prices": "date,close\n",
}


@pytest.mark.parametrize("name", PROVED_ELSEWHERE)
def test_what_one_chunk_proves_holds_for_the_others(write, name):
    assert not isinstance(read_both_ways(write(PROVED_ELSEWHERE[name])), str)


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_that_of_the_whole_file(write, message):
    assert message in read_both_ways(write(FAULTS[message]))


def test_an_encoding_is_found_from_text_far_down(write, monkeypatch):
    monkeypatch.setattr(scratch, "BLOCK_BYTES", 5)
    text = "date,symbol,close\r\n2024-01-02,A,1\r\n2024-01-02,浦发银行,2\r\n"
    assert read_both_ways(write(text, encoding="gbk"))[0] == {"A", "浦发银行"}
    assert "line 4: this is not utf-8" in read_both_ways(write(text.encode("utf-8-sig") + b"\xff,B,1\n"))


def test_files_that_disagree_are_both_named(write):
    write("date,symbol,close\n2024-01-03,A,1\n2024-01-02,A,1\n", "a.csv")
    message = read_both_ways(write("date,symbol,close\n2024-01-02,A,2\n", "b.csv").parent)
    assert "b.csv, line 2: A on 2024-01-02 has the close 2, but 1 at" in message
    assert "a.csv, line 3" in message


def test_a_market_in_any_order_and_form(write, tmp_path):
    market = synthetic_closes(1, 8, 30)
    shuffled = market.sample(frac=1, random_state=1)
    for key, folder in (("symbol", "by symbol"), ("date", "by date")):
        for number, (_, part) in enumerate(shuffled.groupby(key)):
            write(part.to_csv(index=False), f"{folder}/{number}.csv")
    write(shuffled.to_parquet(index=False, row_group_size=70), "long.parquet")
    write(gzip.compress(shuffled.to_csv(index=False, sep="\t").encode()), "long.tsv.gz")
    for path in tmp_path.iterdir():
        assert read_both_ways(path, 1000) == contents(FrameCloses(market))


def test_parquet_rows_are_numbered_through_the_chunks(write):
    frame = pd.DataFrame({"date": pd.bdate_range("2024-01-02", periods=5), "close": [1, 2, 3, -4, 5]})
    assert "row 4: close: '-4' is negative" in read_both_ways(write(frame.to_parquet()))


def test_vendors_layouts(shared):
    for path in [*(shared / "layouts").glob("*.csv"), *(shared / "layouts").glob("*.txt")]:
        assert not isinstance(read_both_ways(path, path.stat().st_size // 4), str)


def test_a_pipe_can_be_read_twice():
    reader, writer = os.pipe()
    with os.fdopen(reader, "rb"):
        with os.fdopen(writer, "w") as pipe:
            pipe.write(PROVED_ELSEWHERE["day first"])
        assert list(StoredCloses(f"/dev/fd/{reader}", Layout(), chunk_bytes=1).spans) == [19754, 19755, 19766]


def test_memory_does_not_grow_with_the_days_and_no_file_has_a_name(write, tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    peaks = []
    for days in (20, 20, 200):
        path = write(synthetic_closes(1, 500, days).to_parquet())
        tracemalloc.start()
        stored = StoredCloses(path, Layout(), chunk_bytes=300_000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(stored.spans) == days
        assert not list(folder.iterdir())
    assert peaks[2] < 1.5 * peaks[1]


@given(st.lists(st.tuples(st.integers(0, 8), st.lists(st.sampled_from([0, 0, 7]), max_size=4))))
def test_stored_columns_give_back_what_was_written_anywhere_and_blanks_elsewhere(writes):
    stored, expected = StoredColumns({"count": np.int32, "price": np.float64}, 3), np.zeros(12, int)
    for start, values in writes:
        expected[start : start + len(values)] = counts = np.array(values, int)
        stored.write(start, {"count": counts, "price": np.where(counts, counts, np.nan)})
    found = stored.read(1, 12)
    assert found["count"].tolist() == expected[1:].tolist()
    np.testing.assert_array_equal(found["price"], np.where(expected, expected, np.nan)[1:])


def test_a_full_disk_is_named(write):
    path = write(CLOSES)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
    try:
        message = refusal(StoredCloses, path, Layout(), chunk_bytes=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "set TMPDIR" in message
