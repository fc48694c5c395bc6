"""Runs the migrations inside the transaction that the ledger has open."""

from alembic import context

from privconv_plugin.ledger.schema import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
