"""The equations over the rows: the true model, its posterior, their root and its error."""
