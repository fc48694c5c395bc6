"""The permanent record of what was released."""
