"""A rehearsal on real events. What it returns is raw data, so only its own command imports it."""
