"""One autoregression for the errors of all units, estimated with every unit's slopes free."""

from dataclasses import dataclass

import numpy as np

from convmodel.arrays import Floats, Ints

from ...panel.segments import Segments

_HIGHEST_ORDER = 3
_BOUND = 0.99
# The rise in twice the log-likelihood that earns a further lag.
_SIGNIFICANT = 8.0


@dataclass(frozen=True)
class Autoregression:
    """Given by its partial autocorrelations. A unit's rows count as consecutive, gaps or not."""

    partial: tuple[float, ...] = ()

    def whiten(self, segments: Segments, columns: Floats) -> Floats:
        """Each row's prediction error, scaled to the variance that the row had."""
        if not self.partial:
            return columns
        coefs, deviations = self._predictors()
        white = columns.copy()
        for lag, coef in enumerate(coefs[-1], 1):
            white[:, lag:] -= coef * columns[:, :-lag]
        white /= deviations[-1]
        for place, coef in enumerate(coefs[:-1]):
            rows = segments.starts[segments.lengths > place] + place
            predicted = sum(a * columns[:, rows - lag] for lag, a in enumerate(coef, 1))
            white[:, rows] = (columns[:, rows] - predicted) / deviations[place]
        return white

    def log_deviations(self, lengths: Ints) -> float:
        """Half the log determinant of the errors' correlation matrix."""
        steps = np.log1p(-np.square(self.partial)) / 2
        return float(sum(s * np.maximum(lengths - k, 0).sum() for k, s in enumerate(steps, 1)))

    def _predictors(self) -> tuple[list[Floats], list[float]]:
        """Durbin and Levinson's coefficients and error deviation for 0, 1, ... earlier rows."""
        coefs, deviations = [np.zeros(0)], [1.0]
        for value in self.partial:
            coefs.append(np.append(coefs[-1] - value * coefs[-1][::-1], value))
            deviations.append(deviations[-1] * (1 - value**2) ** 0.5)
        return coefs, deviations


def estimate_autoregression(segments: Segments, columns: Floats) -> Autoregression:
    """By restricted likelihood, with a variance for each unit. The outcome is the last column.

    Residuals alone would not do: in a short panel they lose most of their persistence to the
    unit's own intercept and slopes.
    """
    from scipy.optimize import minimize_scalar

    pivots = segments.factors_only(columns).diagonal(0, 1, 2)
    freedom = segments.lengths - (pivots[:, :-1] > 0).sum(axis=1)
    used = (freedom > 1) & (pivots[:, -1] > 0)
    if not used.any():
        return Autoregression()
    powers = np.column_stack([pivots[used, :-1] > 0, freedom[used]])
    segments, columns = Segments(segments.lengths[used]), columns[:, used.repeat(segments.lengths)]

    def deviance(partial: tuple[float, ...]) -> float:
        errors = Autoregression(partial)
        R = segments.triangular_factors(errors.whiten(segments, columns))
        logs = np.log(np.maximum(R.diagonal(0, 1, 2), 1e-150))
        return 2 * (float((powers * logs).sum()) + errors.log_deviations(segments.lengths))

    def best_at(place: int, partial: tuple[float, ...]) -> tuple[tuple[float, ...], float]:
        def placed(value: float) -> tuple[float, ...]:
            return (*partial[:place], float(value), *partial[place + 1 :])

        found = minimize_scalar(
            lambda value: deviance(placed(value)), bounds=(-_BOUND, _BOUND), options={"xatol": 4e-3}
        )
        return placed(found.x), found.fun

    partial, least = best_at(0, ())
    for order in range(1, min(_HIGHEST_ORDER, int(freedom.max()) - 1)):
        longer, value = best_at(order, partial)
        if value > least - _SIGNIFICANT:
            break
        for place in range(order + 1):
            longer, value = best_at(place, longer)
        partial, least = longer, value
    return Autoregression(partial)
