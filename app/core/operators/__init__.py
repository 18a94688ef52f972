"""Symmetric matrices behind one interface: a counted block product, a diagonal and entries."""
