"""Open loans on a schedule and compare ratio policies on the daemon's own cycle."""

from monitor.research.backtest.compare import Backtest, run_backtest
from monitor.research.backtest.plan import Plan

__all__ = ["Backtest", "Plan", "run_backtest"]
