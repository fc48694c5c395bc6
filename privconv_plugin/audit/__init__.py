"""An empirical check of the privacy claim: the real release code, run on made-up neighbours."""
