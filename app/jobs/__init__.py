"""The pool of worker processes, what they run, and the jobs and datasets that are kept for them."""
