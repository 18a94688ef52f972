"""Seeded problems with exact answers, put to the real server to see whether its error bars hold.

A problem is a matrix from some family, with a question about it. A new family or question is one function, and
one line in the catalogue in `problems`.
"""
