"""The Matrix Market text format."""
