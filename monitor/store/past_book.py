"""A stored book as of a close, for readers that work beside the daemon."""

import datetime as dt
from collections.abc import Iterator

import numpy as np
from sqlalchemy import Connection

from monitor.arrays import Ints
from monitor.book.engine import Engine
from monitor.book.standing import CLIENTS_AT_A_TIME
from monitor.book.state.book import Book
from monitor.errors import InputError
from monitor.market.days import date_of, day_of
from monitor.settings import Settings
from monitor.store import history, inbox, journal, pages


def with_holidays(connection: Connection, settings: Settings) -> Settings:
    """A declared holiday is a closure like any other, so it is part of the rules that a day records."""
    holidays = {*settings.market.closures, *map(date_of, inbox.ordered_days(connection, "holiday"))}
    if holidays == set(settings.market.closures):
        return settings
    return settings.changed(market={"closures": sorted(holidays)})


def engine_as_of(connection: Connection, settings: Settings, date: dt.date | None, own_rules: bool) -> Engine:
    """The book after a close, by default the last. With `own_rules`, under those that closed that day."""
    if (position := pages.position(connection)) is None:
        raise InputError("the book has not closed any day")
    last = position.moment.day
    day = last if date is None else day_of(date)
    if day > last or (closing := journal.closing_of(connection, day)) is None:
        raise InputError(f"--date: the book has not closed {date}; its last day is {date_of(last)}")
    if own_rules:
        settings = settings.model_copy(update=dict(journal.rules_named(connection, closing.rules)))
    # The ratios in force are in the book, so no model need be loaded.
    settings = with_holidays(connection, settings).changed(margin={"policy": "fixed"})
    book = pages.load(connection, position)
    book = book if day == last else _taken_back(connection, book, day)
    return Engine(settings, book, journal.history(connection, last_day=day))


def client_batches(book: Book) -> Iterator[Ints]:
    """So that the movements of a large book are never held at once. An empty book has one that is empty."""
    count = len(book.clients)
    for start in range(0, max(count, 1), CLIENTS_AT_A_TIME):
        yield np.arange(start, min(start + CLIENTS_AT_A_TIME, count))


def _taken_back(connection: Connection, book: Book, day: int) -> Book:
    # The next day on record may be one whose closes came late, and which no entry closed.
    following = min(history.recorded_days(connection, day + 1, book.day), default=None)
    if following is None or history.eve(connection, following)[0].day != day:
        raise InputError(f"--date: the book's movements do not go back to {date_of(day)}")
    batches = client_batches(book)
    past = history.eve_of(connection, book, next(batches), following)
    for clients in batches:
        past.put_back(clients, history.eve_of(connection, book, clients, following))
    return past
