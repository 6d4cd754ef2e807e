"""Replay, the paper's study, backtests and their reports."""
