"""The questions that can be asked. Each is written over a factorization, and never learns which solver made it."""
