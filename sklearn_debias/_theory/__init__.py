"""The paper's forward solve, and the existence boundary. Nothing here sees data."""
