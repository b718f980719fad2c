"""The search: the C-Lasso iteration, its starts, and the choice of K and c."""
