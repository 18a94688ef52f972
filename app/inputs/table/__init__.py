"""Delimited text, whatever its delimiter, header and spelling of numbers."""
