"""The experiments of Cortinovis and Toni (arXiv 2601.05778), section 5."""
