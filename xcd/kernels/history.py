"""A robust regression of each pixel on its own history, and every view's departure from it.

Arrays are (date, pixel) in float32, with NaN for a missing view. Pixels are fitted side by side, in
lanes: the inner loops run along them and vectorise, and no pixel's arithmetic depends on another's.

The design's columns are a constant, the scene's weather, and a cosine and a sine for each harmonic of the year.
"""

import numpy as np

from xcd.kernels.jit import kernel

LANES = 256
"""Few enough that their normal equations stay in the processor's cache."""

CONSTANT = 0
WEATHER = 1
FIRST_HARMONIC = 2

WEATHER_GAIN_SPREAD = 0.3
"""How far a pixel's response to the weather is expected to be from the scene's own, which is 1."""

PRIOR_VIEWS = 6.0
"""A pixel's noise is estimated as if it also had this many views with the scene's typical noise."""

WIDE_CUTOFF = 4.5
WEIGHTED_VARIANCE = 0.8
"""What bisquare weights that end at the wide cutoff leave of the variance of normal noise. A fit must end with it."""

ZERO = np.float32(0)
ONE = np.float32(1)


@kernel
def _load(values: np.ndarray, weather: np.ndarray, history: int, centred: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Fill the lanes with values, less the weather and their mean in history. Returns the views in that history."""
    dates, pixels = values.shape
    for date in range(dates):
        source = values[date]
        for lane in range(pixels):
            is_clear = abs(source[lane]) < np.inf
            centred[date, lane] = source[lane] - weather[date] if is_clear else ZERO
            clear[date, lane] = ONE if is_clear else ZERO
    views = np.zeros(LANES, np.float32)
    total = np.zeros(LANES, np.float32)
    for date in range(history):
        for lane in range(pixels):
            views[lane] += clear[date, lane]
            total[lane] += centred[date, lane]
    mean = total / np.maximum(views, ONE)
    for date in range(dates):
        for lane in range(pixels):
            centred[date, lane] -= mean[lane]
    return views


@kernel
def _weighted_squares(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.zeros(LANES, np.float32)
    for date in range(len(weights)):
        for lane in range(LANES):
            total[lane] += weights[date, lane] * residuals[date, lane] * residuals[date, lane]
    return total


@kernel
def _normal_equations(
    values: np.ndarray, weights: np.ndarray, design: np.ndarray, matrix: np.ndarray, vector: np.ndarray
) -> None:
    """Sum the lower triangle of ``X'WX`` into ``matrix``, and ``X'Wy`` into ``vector``."""
    matrix[:] = 0
    vector[:] = 0
    for date in range(len(weights)):
        for i in range(design.shape[1]):
            term = design[date, i]
            for lane in range(LANES):
                vector[i, lane] += term * weights[date, lane] * values[date, lane]
            for j in range(i + 1):
                product = term * design[date, j]
                for lane in range(LANES):
                    matrix[i, j, lane] += product * weights[date, lane]


@kernel
def _add_priors(matrix: np.ndarray, variance: np.ndarray, total_variance: np.ndarray) -> None:
    """Add a ridge, so that a few views, or views of one season only, cannot give a wild curve.

    The k-th harmonic is expected to be no larger than the pixel's whole variation, over k.
    """
    for lane in range(LANES):
        matrix[WEATHER, WEATHER, lane] += variance[lane] / np.float32(WEATHER_GAIN_SPREAD**2)
    for term in range(FIRST_HARMONIC, len(matrix)):
        stiffness = np.float32(2 * (term // 2) ** 2)
        for lane in range(LANES):
            matrix[term, term, lane] += stiffness * variance[lane] / total_variance[lane]


@kernel
def _factorise(matrix: np.ndarray) -> None:
    """Replace the lower triangle by its Cholesky factor ``L``, with the diagonal inverted."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            for k in range(j):
                for lane in range(LANES):
                    matrix[i, j, lane] -= matrix[i, k, lane] * matrix[j, k, lane]
            if i == j:
                for lane in range(LANES):
                    matrix[i, i, lane] = ONE / np.sqrt(max(matrix[i, i, lane], np.float32(1e-12)))
            else:
                for lane in range(LANES):
                    matrix[i, j, lane] *= matrix[j, j, lane]


@kernel
def _solve_forward(factor: np.ndarray, vector: np.ndarray) -> None:
    """Solve ``L x = vector`` in place."""
    for i in range(len(factor)):
        unknown = vector[i]
        for j in range(i):
            solved = vector[j]
            for lane in range(LANES):
                unknown[lane] -= factor[i, j, lane] * solved[lane]
        for lane in range(LANES):
            unknown[lane] *= factor[i, i, lane]


@kernel
def _solve_backward(factor: np.ndarray, vector: np.ndarray) -> None:
    """Solve ``L' x = vector`` in place."""
    for i in range(len(factor) - 1, -1, -1):
        unknown = vector[i]
        for j in range(i + 1, len(factor)):
            solved = vector[j]
            for lane in range(LANES):
                unknown[lane] -= factor[j, i, lane] * solved[lane]
        for lane in range(LANES):
            unknown[lane] *= factor[i, i, lane]


@kernel
def _subtract_model(values: np.ndarray, design: np.ndarray, coefficients: np.ndarray, residuals: np.ndarray) -> None:
    for date in range(len(design)):
        for lane in range(LANES):
            residuals[date, lane] = values[date, lane]
        for i in range(design.shape[1]):
            term = design[date, i]
            for lane in range(LANES):
                residuals[date, lane] -= term * coefficients[i, lane]


@kernel
def _noise_variance(squares: np.ndarray, views: np.ndarray, terms: int, typical: float, floor: float) -> np.ndarray:
    """Estimate each pixel's noise from its squared residuals, drawn towards the ``typical`` one if that is known."""
    prior_views = np.float32(PRIOR_VIEWS if typical > 0 else 1e-3)
    variance = np.empty(LANES, np.float32)
    for lane in range(LANES):
        freedom = max(views[lane] - np.float32(terms - 1), views[lane] / np.float32(3))
        estimate = (squares[lane] + prior_views * typical * typical) / (freedom + prior_views)
        variance[lane] = max(estimate, floor * floor)
    return variance


@kernel
def _bisquare(residuals: np.ndarray, clear: np.ndarray, squared_cutoff: np.ndarray, weights: np.ndarray) -> None:
    inverse = ONE / squared_cutoff
    for date in range(len(weights)):
        for lane in range(LANES):
            inside = max(ONE - residuals[date, lane] * residuals[date, lane] * inverse[lane], ZERO)
            weights[date, lane] = clear[date, lane] * inside * inside


@kernel
def _model_error(factor: np.ndarray, terms: np.ndarray, scratch: np.ndarray, error: np.ndarray) -> None:
    """Write the standard error of the fitted curve on one date, in units of the noise: the root of the leverage."""
    for i in range(len(terms)):
        for lane in range(LANES):
            scratch[i, lane] = terms[i]
    _solve_forward(factor, scratch)
    error[:] = 0
    for i in range(len(terms)):
        for lane in range(LANES):
            error[lane] += scratch[i, lane] * scratch[i, lane]
    for lane in range(LANES):
        error[lane] = np.sqrt(error[lane])


@kernel
def fit_history(
    values: np.ndarray,
    design: np.ndarray,
    history: int,
    cutoffs: np.ndarray,
    typical_noise: np.float32,
    noise_floor: np.float32,
    fewest_views: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each pixel's first ``history`` dates by least squares, reweighted once for each of the ``cutoffs``.

    Returns every view's residual; its score, which is the residual in standard deviations; and each
    pixel's noise. All are NaN for a pixel with fewer than ``fewest_views`` in its history.

    After the history, the curve's own error is added to the noise in full, and not in quadrature:
    it is the same from one view to the next, so repeats do not average it out.
    """
    dates, pixels = values.shape
    terms = design.shape[1]
    all_residuals = np.empty((dates, pixels), np.float32)
    scores = np.empty((dates, pixels), np.float32)
    all_noise = np.empty(pixels, np.float32)

    weather = design[:, WEATHER].copy()
    centred = np.zeros((dates, LANES), np.float32)
    clear = np.zeros((dates, LANES), np.float32)
    residuals = np.empty((dates, LANES), np.float32)
    matrix = np.empty((terms, terms, LANES), np.float32)
    coefficients = np.empty((terms, LANES), np.float32)
    scratch = np.empty((terms, LANES), np.float32)

    for first in range(0, pixels, LANES):
        count = min(LANES, pixels - first)
        views = _load(values[:, first : first + count], weather, history, centred, clear)
        if views.max() < fewest_views:
            all_residuals[:, first : first + count] = np.nan
            scores[:, first : first + count] = np.nan
            all_noise[first : first + count] = np.nan
            continue
        weights = clear[:history].copy()
        total_variance = _weighted_squares(centred, weights) / np.maximum(views, ONE) + noise_floor * noise_floor
        variance = total_variance

        for step in range(len(cutoffs) + 1):
            _normal_equations(centred, weights, design, matrix, coefficients)
            weighted_views = matrix[CONSTANT, CONSTANT].copy()
            _add_priors(matrix, variance, total_variance)
            _factorise(matrix)
            _solve_forward(matrix, coefficients)
            _solve_backward(matrix, coefficients)
            is_last = step == len(cutoffs)
            _subtract_model(centred, design if is_last else design[:history], coefficients, residuals)
            squares = _weighted_squares(residuals, weights)
            if step and cutoffs[step - 1] == WIDE_CUTOFF:
                squares /= np.float32(WEIGHTED_VARIANCE)
            variance = _noise_variance(squares, weighted_views, terms, typical_noise, noise_floor)
            if not is_last:
                _bisquare(residuals, clear, variance * cutoffs[step] * cutoffs[step], weights)

        noise = all_noise[first : first + count]
        for lane in range(count):
            noise[lane] = np.sqrt(variance[lane]) if views[lane] >= fewest_views else np.float32(np.nan)
        model_error = np.zeros(LANES, np.float32)
        for date in range(dates):
            if date >= history:
                _model_error(matrix, design[date], scratch, model_error)
            residual_row = all_residuals[date, first:]
            score_row = scores[date, first:]
            for lane in range(count):
                is_known = (clear[date, lane] > 0) & (noise[lane] == noise[lane])
                residual = residuals[date, lane] if is_known else np.float32(np.nan)
                residual_row[lane] = residual
                score_row[lane] = residual / (noise[lane] * (ONE + model_error[lane]))
    return all_residuals, scores, all_noise
