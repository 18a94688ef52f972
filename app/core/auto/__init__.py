"""The method auto: the cheapest route to a tolerance, planned from counted work."""
