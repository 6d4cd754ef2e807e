"""The tables as they are now; `migrations/` holds how each format became the next.

Days are counts from 1970-01-01. Only types that SQLite and PostgreSQL pass back alike are used, and the
one writer numbers the rows, so that a store can be copied from either to the other.
"""

from sqlalchemy import BigInteger, Column, Double, Index, Integer, LargeBinary, MetaData, Table, Text, text

metadata = MetaData()

# In SQLite only INTEGER makes a key the row id.
Key = BigInteger().with_variant(Integer, "sqlite")
OPEN = "ended_day = -1000000"


def _key(name: str) -> Column[int]:
    return Column(name, Key, primary_key=True, autoincrement=False)


def _required(kind: type, *names: str) -> list[Column[object]]:
    return [Column(name, kind, nullable=False) for name in names]


# One row. `position` is a `loans.Position`; events before `first_seq` were pruned.
book = Table(
    "book",
    metadata,
    Column("id", Text, primary_key=True),
    Column("position", Text),
    *_required(BigInteger, "first_seq", "last_seq", "published_seq"),
    Column("late_day", Integer),
)

# Every input that got a receipt. `entry` is the journal entry that used it.
inbox = Table(
    "inbox",
    metadata,
    _key("number"),
    Column("id", Text, nullable=False, unique=True),
    *_required(Text, "kind", "digest", "received_at"),
    *_required(Integer, "day"),
    Column("payload", Text),
    Column("entry", BigInteger),
    Index("inbox_by_entry", "entry", "day"),
)

rejections = Table(
    "rejections",
    metadata,
    _key("number"),
    Column("id", Text),
    *_required(Text, "kind", "reason", "received_at"),
    Column("payload", LargeBinary),
)

rules = Table("rules", metadata, Column("fingerprint", Text, primary_key=True), *_required(Text, "json"))

# What was done, in order: see `journal.Entry`. It is also the price history.
journal = Table(
    "journal",
    metadata,
    _key("entry"),
    *_required(Text, "kind", "rules"),
    *_required(Integer, "day", "finished"),
    *_required(BigInteger, "after_seq"),
    Column("gap", Text),
    Column("missing", Text),
    *_required(Text, "actions"),
    *_required(LargeBinary, "closes"),
    Index("journal_by_day", "day", "entry"),
)

# What the loans that a day changed were before it, so that a corrected day can be run again.
undo = Table("undo", metadata, _key("day"), Column("position", Text), *_required(LargeBinary, "loans"))

# The columns of `book.book.Loans`, with names in place of numbers. Ended loans stay.
loans = Table(
    "loans",
    metadata,
    _key("number"),
    Column("loan", Text, nullable=False, unique=True),
    *_required(Text, "account", "symbol"),
    *_required(Integer, "opened_day", "opened_tick", "booked_day", "ended_day", "term_days"),
    *_required(BigInteger, "shares"),
    Column("pledges", Text),
    *_required(BigInteger, "cash_cents", "cash_interest_cents", "debt_cents", "debt_interest_cents"),
    *_required(Integer, "cash_since", "debt_since"),
    *_required(Double, "required_ratio", "previous_ratio"),
    *_required(
        Integer, "reason", "blind", "ratio_day", "warned", "called_day", "due_tick", "due_day", "deferred"
    ),
    *_required(BigInteger, "top_up_cents"),
    Column("held_symbol", Text),
    Index("loans_by_account", "account"),
    Index("open_loans", "number", sqlite_where=text(OPEN), postgresql_where=text(OPEN)),
)

foreign_loans = Table("foreign_loans", metadata, Column("loan", Text, primary_key=True))

# Those after `book.published_seq` are the outbox.
events = Table(
    "events",
    metadata,
    _key("seq"),
    *_required(Text, "type"),
    *_required(Integer, "day"),
    Column("account", Text),
    *_required(Text, "payload"),
    Index("events_by_account", "account", "seq"),
)

# What an operator asks of the daemon. A holiday stays; a request to close goes once it is carried out.
orders = Table(
    "orders",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("day", Integer, primary_key=True, autoincrement=False),
)
