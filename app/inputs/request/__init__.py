"""The fields of a JSON request or a form."""
