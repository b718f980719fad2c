"""The same estimators in CVXPY, written apart from convmodel. The tests use them as references."""
