"""The likelihood of matched sets, given how many cases each has."""
