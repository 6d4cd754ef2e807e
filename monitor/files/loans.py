"""A table of loans to open."""

from pathlib import Path

import pandas as pd

from monitor.book.instructions import Open
from monitor.files.layout import DEFAULT_LAYOUT, Layout
from monitor.files.records import to_record


def read_loans(path: Path, layout: Layout = DEFAULT_LAYOUT) -> list[Open]:
    return loans_from_frame(pd.read_csv(path, dtype=dict.fromkeys(["loan", "account", "symbol"], str)))


def loans_from_frame(frame: pd.DataFrame, layout: Layout = DEFAULT_LAYOUT) -> list[Open]:
    rows = [{key: value for key, value in row.items() if value == value} for row in frame.to_dict("records")]
    return [to_record({**row, "id": f"open:{row['loan']}", "date": str(row["date"])}, Open) for row in rows]
