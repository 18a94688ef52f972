"""Maximum likelihood: the parameters, where to start, the information, and Newton's method."""
