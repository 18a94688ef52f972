"""One solver a file. `base` says what each must offer, and `app.core.select` chooses among them."""
