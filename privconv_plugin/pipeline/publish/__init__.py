"""From the ledger to the sink. Nothing here can reach raw counts."""
