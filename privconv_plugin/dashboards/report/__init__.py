"""A stream's offline HTML page."""
