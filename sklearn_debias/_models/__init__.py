"""One class for each kind of outcome, which owns all that differs between them."""
