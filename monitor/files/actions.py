"""A table of corporate actions."""

from pathlib import Path

import pandas as pd

from monitor.files.layout import DEFAULT_LAYOUT, Layout
from monitor.files.records import to_record
from monitor.market.actions import Action


def read_actions(path: Path, layout: Layout = DEFAULT_LAYOUT) -> list[Action]:
    return actions_from_frame(pd.read_csv(path, dtype={"symbol": str}))


def actions_from_frame(frame: pd.DataFrame, layout: Layout = DEFAULT_LAYOUT) -> list[Action]:
    rows = [{key: value for key, value in row.items() if value == value} for row in frame.to_dict("records")]
    return [to_record({**row, "date": str(row["date"])}, Action) for row in rows]
