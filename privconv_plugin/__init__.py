"""Differentially private filters over event counts."""
