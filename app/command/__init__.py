"""`logdet estimate`: one request from the command line, computed here or on a server."""
