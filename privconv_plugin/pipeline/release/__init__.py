"""The one place that holds raw counts. They leave it only as noisy values in the ledger."""
