"""Delimited text, as spreadsheets, instruments and people write it."""
