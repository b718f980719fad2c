"""matplotlib, loaded on first use."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(given: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure."""
    if given is not None:
        return given
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6, 4), layout="constrained")[1]


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError("plots need matplotlib: run `pip install matplotlib`") from None


def literal(label: object) -> str:
    """Keeps matplotlib from reading a dollar sign as mathematics."""
    return str(label).replace("$", r"\$")
