"""Maximum (penalised) likelihood for any family, and whether a maximum exists."""
