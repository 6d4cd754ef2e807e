"""One module for each store format, run by Alembic."""
