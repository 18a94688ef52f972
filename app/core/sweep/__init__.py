"""One matrix at many shifts."""
