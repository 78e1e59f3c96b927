"""The coded columns: their rank, their terms and the cells that those single out."""
