"""Tables of any library, their factors, and the names of the coefficients."""
