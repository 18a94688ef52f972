"""Routes, request bodies and problem details: HTTP and nothing else."""
