"""Benchmarks, peer baselines and the paper's tables. Not installed."""
