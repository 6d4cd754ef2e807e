"""Loans, instructions, events and the trading-day cycle: no I/O and no clock."""
