"""What was spent on whom, and whether more may be. The ledger stores these types."""
