"""What a model fit needs beside the log-determinant: its derivatives, and a solve with the observations."""
