"""What callers pass in and get back."""
