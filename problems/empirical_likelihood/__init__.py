"""Empirical likelihood, and its relaxed form for many moments (Shi, 2016)."""
