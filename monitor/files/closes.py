"""Daily closes from a user's files."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from monitor.files.layout import DEFAULT_LAYOUT, Layout
from monitor.market.closes import is_trade
from monitor.market.symbols import canonical_symbol


def read_closes(
    path: Path, layout: Layout = DEFAULT_LAYOUT, progress: Callable[[int, int], None] | None = None
) -> pd.DataFrame:
    path = Path(path)
    frames = []
    for file in sorted(path.glob("*.csv")) if path.is_dir() else [path]:
        frame = pd.read_csv(file, dtype={"symbol": str})
        frames.append(frame if "symbol" in frame else frame.assign(symbol=file.stem))
    return closes_from_frame(pd.concat(frames), layout)


def closes_from_frame(frame: pd.DataFrame, layout: Layout = DEFAULT_LAYOUT) -> pd.DataFrame:
    frame = frame.reindex(columns=["date", "symbol", "close", "prev_close", "volume"])
    frame["date"] = pd.to_datetime(frame["date"]).astype("datetime64[s]")
    frame["symbol"] = frame["symbol"].map(canonical_symbol).astype("category")
    frame = frame.astype(dict.fromkeys(["close", "prev_close", "volume"], float))
    frame = frame.sort_values(["date", "symbol"], ignore_index=True)
    before = frame.groupby("symbol", observed=True)["close"].shift().to_numpy()
    close, volume, reference = (frame[name].to_numpy() for name in ("close", "volume", "prev_close"))
    frame["close"] = frame["close"].where(is_trade(close, volume, before, reference))
    return frame


def traded(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["close"].notna()].reset_index(drop=True)
