"""The correction of a multinomial fit, in which the scalars of the theory are matrices."""
