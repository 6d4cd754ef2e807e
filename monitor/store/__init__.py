"""The inbox, journal, book, events and outbox, in SQLite or PostgreSQL."""
