"""The privconv command."""
