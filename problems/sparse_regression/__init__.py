"""Lasso, the Dantzig selector, and the Poisson and logistic Lasso."""
