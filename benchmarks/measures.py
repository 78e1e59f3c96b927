"""What is measured in a study, and how the replicates are summed up in a table's cell.

An array of *intervals* has three rows: the estimates, the lower limits and the upper limits of 95%
intervals. It is NaN if the method has no answer, and so is every measure of it.
"""

import tracemalloc
from time import perf_counter, sleep

import numpy as np

#: The interval score charges a miss ``2 / (1 - level)`` times its size.
MISS_CHARGE = 40
#: A comparison with a peer needs so many studies in which the peer has an answer.
FEWEST_COMPARED = 20


# --- Measures of one study


def intervals(table):
    """Return the intervals of a summary's rows."""
    return table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T


def coefficient_intervals(fit):
    """Return the intervals of the columns x0, x1, ..., without the intercept or a shape."""
    return intervals(fit.summary().filter(regex=r"^x\d", axis=0))


def slope(estimate, truth, scale=1.0):
    """Regress the estimates on the truth, through 0, with each multiplied by its ``scale``."""
    square = np.sum((scale * truth) ** 2)
    if square == 0:
        return np.nan
    return np.sum(scale**2 * estimate * truth) / square


def squared_error(estimate, truth, scale=1.0):
    return np.mean((scale * (estimate - truth)) ** 2)


def covered(found, truth):
    """Return 1 for each interval that holds its true value, and 0 for each that does not."""
    _, lower, upper = found
    return np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))


def covers(table, truth, prefix="ci"):
    """Tell whether the limits in a table, or in one row of it, hold the truth."""
    return (table[f"{prefix}_lower"] <= truth) & (truth <= table[f"{prefix}_upper"])


def rejection_rate(p_values, level=0.05):
    """Return the share of tests that reject. Of true null hypotheses, that is the size."""
    return np.mean(np.asarray(p_values) < level)


def width(found):
    _, lower, upper = found
    return upper - lower


def interval_score(found, truth):
    """Return each interval's width, plus its charge for any miss."""
    _, lower, upper = found
    missed_by = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return upper - lower + MISS_CHARGE * missed_by


def mean_of_any(values):
    """Return the mean, or NaN if there is nothing to average."""
    return np.mean(values) if np.size(values) else np.nan


def partial_likelihood_loss(y, risk):
    """Return minus the log partial likelihood for each event, with Breslow's rule for ties."""
    events = y["event"]
    at_risk = y["time"] >= y["time"][events, None]
    centred = risk - risk.max()
    return np.mean(np.log(at_risk @ np.exp(centred)) - centred[events])


# --- Our summary beside the raw one, for a model that may have several predictors


def beside_raw_table(fit, coef, levels=np.nan, scale=1.0):
    """Measure our table and, if it exists, maximum likelihood's.

    ``coef`` has a row for each column of X, and a column for each predictor. ``levels`` are the
    true intercepts or thresholds, and ``scale`` the columns' standard deviations.
    """
    tables = {"ours": fit.summary()}
    try:
        tables["ML"] = fit.summary(raw=True)
    except ValueError:
        tables["ML"] = tables["ours"] * np.nan

    scale = np.reshape(scale, (-1, 1))
    is_null = ~coef.any(axis=1)
    largest = np.abs(scale * coef).sum(axis=1).argmax()
    found = {}
    for who, summary in tables.items():
        is_level = summary.index.get_level_values(-1).str.startswith("(")
        own = intervals(summary[~is_level]).reshape(3, *coef.T.shape).swapaxes(1, 2)
        hits = covered(own, coef)
        found[who, "slope"] = slope(_summing_to_zero(own[0]), _summing_to_zero(coef), scale)
        found[who, "null"] = mean_of_any(hits[is_null])
        found[who, "large"] = hits[largest].mean()
        found[who, "coverage"] = hits.mean()
        found[who, "levels"] = mean_of_any(covered(intervals(summary[is_level]), levels))
        found[who, "square"] = squared_error(own[0], coef, scale)
        found[who, "score"] = np.mean(scale * interval_score(own, coef))
    return found


def _summing_to_zero(coef):
    """Carry log odds against the first class to coefficients that sum to 0 over the classes."""
    with_first = np.pad(coef, [(0, 0), (1, 0)])
    return with_first - with_first.mean(axis=1, keepdims=True)


def raw_table_row(design, found, *, slack=0.05, peer="ML"):
    """Sum up the replicates of ``beside_raw_table``. The slope's target is 1 ± ``slack``."""
    row = {
        "study": str(design),
        "slope": cell(found["ours", "slope"], (1 - slack, 1 + slack)),
        "null": cell(found["ours", "null"], (0.935, 0.965), error=False),
        "large": cell(found["ours", "large"], (0.92, 1), error=False),
        "levels": cell(found["ours", "levels"], (0.92, 1), error=False),
        f"score / {peer}": ratio(found["ours", "score"], found["ML", "score"]),
        f"{peer} used": percent(np.isfinite(found["ML", "score"])),
    }
    for key in ("slope", "null", "large"):
        row[f"{peer} {key}"] = cell(found["ML", key], error=False)
    return row


# --- Time and memory


def seconds(work, *arguments):
    start = perf_counter()
    work(*arguments)
    return perf_counter() - start


def settled_seconds(work, *arguments):
    """Time a call after a pause, in which the last method's threads stop spinning.

    A short call is repeated, since waking from the pause would swamp it.
    """
    sleep(0.15)
    times = [seconds(work, *arguments)]
    while sum(times) < 0.1:
        times.append(seconds(work, *arguments))
    return np.median(times)


def peak_bytes(work, *arguments):
    """Return the most memory that a call holds at once, beyond what was there before it."""
    tracemalloc.start()  # numpy reports its arrays to it
    try:
        work(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


# --- Cells


def mean_and_error(values):
    """Return the mean of the values that are not NaN, and its Monte Carlo error."""
    values = np.asarray(values, dtype=float)
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return np.nan, np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def marked(text, misses_target):
    return f"{text} (!)" if misses_target else text


def cell(values, target=None, *, error=True):
    """Format a mean, its Monte Carlo error, and a mark if it is outside the range ``target``."""
    mean, spread = mean_and_error(values)
    if np.isnan(mean):
        return "--"
    text = f"{mean:.3f} ±{spread:.3f}" if error else f"{mean:.3f}"
    return marked(text, target is not None and not target[0] <= mean <= target[1])


def are_enough(has_answer):
    """Tell whether a peer answered in enough studies. In a very short run, that is all of them."""
    return has_answer.sum() >= min(FEWEST_COMPARED, len(has_answer))


def ratio(ours, theirs, most=1.0):
    """Format a ratio of means, and mark it if it exceeds ``most`` by two Monte Carlo errors."""
    both = np.isfinite(theirs)
    if not are_enough(both):
        return "--"
    value = ours[both].mean() / theirs[both].mean()
    _, error = mean_and_error(ours[both] - value * theirs[both])
    error /= theirs[both].mean()
    return marked(f"{value:.3f} ±{error:.3f}", value - 2 * error > most)


def percent(flags):
    return f"{np.mean(flags):.0%}"


def span(values, digits):
    """Format the range of some numbers."""
    if not values:
        return "--"
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def numbers_in(cells):
    """Return the first number of each cell that has one."""
    return [float(text.split()[0]) for text in cells if text != "--"]


def has_miss(row):
    return "(!)" in str(row)


def pooled(results):
    """Join the replicates of several designs."""
    return {key: np.concatenate([found[key] for found in results]) for key in results[0]}


def geometric_mean(frame):
    return np.exp(np.log(frame).mean())
