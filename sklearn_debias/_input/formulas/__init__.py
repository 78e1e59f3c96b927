"""Formulas: their terms, and the columns that those give."""
