"""Threads, the clock, memory and progress."""
