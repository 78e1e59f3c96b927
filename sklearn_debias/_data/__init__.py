"""From what the user gives to a study: frames, formulas, the design, outcomes and weights."""
