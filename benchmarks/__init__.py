"""Accuracy and speed beside other libraries. docs/benchmarks.md gives the method."""
