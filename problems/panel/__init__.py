"""Panel data: keys, formulas, sums within units, and standard errors."""
