"""What every model asks of its sample."""

from .data import Panel


def check_sample(panel: Panel, *, jackknife: bool, vcov: str) -> None:
    """Refuse a panel that the chosen inference cannot use."""
    if jackknife:
        panel.periods.require_steps("the jackknife")
    if vcov == "hac":
        panel.periods.require_steps("vcov='hac'")
