"""What a person asks or does by hand."""
