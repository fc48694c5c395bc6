"""Alembic migrations: one revision for each format version."""
