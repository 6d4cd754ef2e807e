"""Prices, corporate actions and calendars."""
