"""The first store format."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

KEY = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "book",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("position", sa.Text(), nullable=True),
        sa.Column("first_seq", sa.BigInteger(), nullable=False),
        sa.Column("last_seq", sa.BigInteger(), nullable=False),
        sa.Column("published_seq", sa.BigInteger(), nullable=False),
        sa.Column("late_day", sa.Integer(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "events",
        sa.Column("seq", KEY, autoincrement=False, nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=False),
        sa.Column("account", sa.Text(), nullable=True),
        sa.Column("payload", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("seq"),
    )
    op.create_index("events_by_account", "events", ["account", "seq"], unique=False)
    op.create_table(
        "foreign_loans", sa.Column("loan", sa.Text(), nullable=False), sa.PrimaryKeyConstraint("loan")
    )
    op.create_table(
        "inbox",
        sa.Column("number", KEY, autoincrement=False, nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("received_at", sa.Text(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=False),
        sa.Column("payload", sa.Text(), nullable=True),
        sa.Column("entry", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("number"),
        sa.UniqueConstraint("id"),
    )
    op.create_index("inbox_by_entry", "inbox", ["entry", "day"], unique=False)
    op.create_table(
        "journal",
        sa.Column("entry", KEY, autoincrement=False, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("rules", sa.Text(), nullable=False),
        sa.Column("day", sa.Integer(), nullable=False),
        sa.Column("finished", sa.Integer(), nullable=False),
        sa.Column("after_seq", sa.BigInteger(), nullable=False),
        sa.Column("gap", sa.Text(), nullable=True),
        sa.Column("missing", sa.Text(), nullable=True),
        sa.Column("actions", sa.Text(), nullable=False),
        sa.Column("closes", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("entry"),
    )
    op.create_index("journal_by_day", "journal", ["day", "entry"], unique=False)
    op.create_table(
        "loans",
        sa.Column("number", KEY, autoincrement=False, nullable=False),
        sa.Column("loan", sa.Text(), nullable=False),
        sa.Column("account", sa.Text(), nullable=False),
        sa.Column("symbol", sa.Text(), nullable=False),
        sa.Column("opened_day", sa.Integer(), nullable=False),
        sa.Column("opened_tick", sa.Integer(), nullable=False),
        sa.Column("booked_day", sa.Integer(), nullable=False),
        sa.Column("ended_day", sa.Integer(), nullable=False),
        sa.Column("term_days", sa.Integer(), nullable=False),
        sa.Column("shares", sa.BigInteger(), nullable=False),
        sa.Column("pledges", sa.Text(), nullable=True),
        sa.Column("cash_cents", sa.BigInteger(), nullable=False),
        sa.Column("cash_interest_cents", sa.BigInteger(), nullable=False),
        sa.Column("debt_cents", sa.BigInteger(), nullable=False),
        sa.Column("debt_interest_cents", sa.BigInteger(), nullable=False),
        sa.Column("cash_since", sa.Integer(), nullable=False),
        sa.Column("debt_since", sa.Integer(), nullable=False),
        sa.Column("required_ratio", sa.Double(), nullable=False),
        sa.Column("previous_ratio", sa.Double(), nullable=False),
        sa.Column("reason", sa.Integer(), nullable=False),
        sa.Column("blind", sa.Integer(), nullable=False),
        sa.Column("ratio_day", sa.Integer(), nullable=False),
        sa.Column("warned", sa.Integer(), nullable=False),
        sa.Column("called_day", sa.Integer(), nullable=False),
        sa.Column("due_tick", sa.Integer(), nullable=False),
        sa.Column("due_day", sa.Integer(), nullable=False),
        sa.Column("deferred", sa.Integer(), nullable=False),
        sa.Column("top_up_cents", sa.BigInteger(), nullable=False),
        sa.Column("held_symbol", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("number"),
        sa.UniqueConstraint("loan"),
    )
    op.create_index("loans_by_account", "loans", ["account"], unique=False)
    op.create_index(
        "open_loans",
        "loans",
        ["number"],
        unique=False,
        sqlite_where=sa.text("ended_day = -1000000"),
        postgresql_where=sa.text("ended_day = -1000000"),
    )
    op.create_table(
        "orders",
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("day", sa.Integer(), autoincrement=False, nullable=False),
        sa.PrimaryKeyConstraint("kind", "day"),
    )
    op.create_table(
        "rejections",
        sa.Column("number", KEY, autoincrement=False, nullable=False),
        sa.Column("id", sa.Text(), nullable=True),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("received_at", sa.Text(), nullable=False),
        sa.Column("payload", sa.LargeBinary(), nullable=True),
        sa.PrimaryKeyConstraint("number"),
    )
    op.create_table(
        "rules",
        sa.Column("fingerprint", sa.Text(), nullable=False),
        sa.Column("json", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("fingerprint"),
    )
    op.create_table(
        "undo",
        sa.Column("day", KEY, autoincrement=False, nullable=False),
        sa.Column("position", sa.Text(), nullable=True),
        sa.Column("loans", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("day"),
    )
