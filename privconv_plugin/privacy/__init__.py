"""Budgets, calibration, accounting and secure draws."""
