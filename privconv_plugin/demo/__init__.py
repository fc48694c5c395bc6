"""The real pipeline on made-up ad clicks, with no server."""
