"""The pool of worker processes, and what they run."""
