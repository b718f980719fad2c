"""The estimators, each written once against the IR."""

from .latent_groups.api import classo, classo_arrays
from .latent_groups.bootstrap import BootstrapResult
from .latent_groups.results import ClassoResult
from .simulate import match_groups, simulate_iv, simulate_panel
from .studies import MonteCarloResult, monte_carlo

__all__ = [
    "BootstrapResult",
    "ClassoResult",
    "MonteCarloResult",
    "classo",
    "classo_arrays",
    "match_groups",
    "monte_carlo",
    "simulate_iv",
    "simulate_panel",
]
