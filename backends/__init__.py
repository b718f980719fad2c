"""Adapters to the solvers, found through the entry-point group `convmodel.backends`."""
