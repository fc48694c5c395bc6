"""Noise design and releases. Arrays only: no I/O."""
