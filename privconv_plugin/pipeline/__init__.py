"""From due windows to published points."""
