"""Docstring sections that the estimators share."""

from inspect import cleandoc
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_SECTIONS = {
    "times": """
    ``y`` is positive times; events and times, as :func:`survival_target` or any table of two
    columns gives them; or bounds on the times, from :func:`interval_target`.
    """,
    "penalty": """
    alpha : "auto" or float, default="auto"
        The penalty ``alpha / 2 * sum(eta ** 2)`` on the centred linear predictor.
        ``"auto"`` is maximum likelihood wherever that exists and can be corrected, and
        otherwise a small penalty, with a warning. 0 raises ``ValueError`` there
        instead. Neither is needed if only focus columns separate the outcomes. A
        positive number is used as given. The correction undoes its shrinkage too.
    calibrate : bool, default=False
        Whether predictions come from ``calibrated_coef_``, a shrunken fit that adapts to
        sparsity, and not from ``coef_``, whose noise makes them overconfident. ``coef_`` and
        ``summary`` do not change. With it, ``X`` may have more columns than rows; the fit then
        only predicts, and ``coef_`` is NaN.
    focus : "auto", list of str or int, or None, default="auto"
        The columns that are estimated each on its own, with Jeffreys' penalty and
        profile limits, and not by the common factor ``k_``. ``"auto"`` takes those with
        a sparse cell, those that separate the outcomes or drive censoring, dominant ones
        that are far from Gaussian, and all of a study of classes or counts that is small or has
        very uneven leverage. A list of names or positions in ``X`` adds to these. A factor is
        taken whole. None takes no column.
    """,
    "fit_intercept": """
    fit_intercept : bool, default=True
        Whether the model has an intercept. Without one, the correction assumes that
        the columns have mean zero.
    """,
    "survival_settings": """
    predict_type : {"time", "risk"}, default="time"
        Whether ``predict`` gives the median time or ``predict_risk``. The concordance
        and AUC wrappers of scikit-survival need ``"risk"``.
    solver : {"native", "lifelines"}, default="native"
        What finds the maximum likelihood estimate. ``"lifelines"`` needs that package
        and refuses a positive ``alpha``; the fallback of ``alpha="auto"`` is native.
    """,
    "stopping": """
    tol : float, default=1e-6
        The solver stops when a Newton step is shorter than this many standard errors.
    max_iter : int, default=1000
        The most steps that the solver may take.
    """,
    "sampling": """
    formula : str, default=None
        The right side of a formula over the columns of ``X``, in formulaic's language, such as
        ``"bs(age, df=4) + arm * site"``. Other columns are ignored. ``fit`` fixes the knots and
        the levels. The text is run as Python code; names and cells never are.
    cluster : str or int, default=None
        The name or position of a column of ``X`` whose ids say which rows belong together:
        one patient's, one hospital's, or one person's start-stop rows. It implies ``robust``.
        The column gets a coefficient of 0 and no row in ``summary``, and predictions ignore it.
    robust : bool, default=False
        Whether the errors are sandwich errors, which hold if the model's variances are wrong.
        Fine and Gray's model always has them, and this makes them lean less on the model.
    weight_type : {"counts", "sampling"}, default="counts"
        What ``sample_weight`` holds: how often each row was observed, or survey or propensity
        weights on any scale. ``"sampling"`` implies ``robust``.
    """,
    "shape": """
    rho_, sigma_ : float
        The corrected shape, and its reciprocal.
    raw_coef_, raw_intercept_, raw_rho_, raw_sigma_ : ndarray or float
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
    """,
    "unique_times": """
    unique_times_ : ndarray
        The distinct training times, in order.
    """,
    "attributes": """
    coef_names_ : ndarray of str
        The name of each entry of ``coef_``. A factor's are like ``site[b]``.
    calibrated_coef_, calibrated_intercept_ : ndarray or float
        With ``calibrate=True``, the predictor, on the scale and in the order of ``coef_``. The
        second exists if ``intercept_`` does.
    method_ : str
        The correction that ran: "equations", "exact", "count identity", "firth" or "sets".
        :doc:`/theory` has a section on each. It is "none" with no columns, and "prediction only"
        with too many.
    k_ : float
        The inflation of the raw fit: ``coef_ == raw_coef_ / k_``, except at ``focus_``.
        If every column is in focus, it is the mean inflation that their penalty removed.
    focus_ : ndarray of int
        The positions in ``coef_`` of the focus columns.
    v_ : float
        The standard deviation of the noise in the raw linear predictor of a new row.
    tau_ : float
        How far a row's score moves its own linear predictor.
    theta_ : float
        The signal strength: the estimated standard deviation of the true linear
        predictor. Like ``k_``, ``v_`` and ``tau_``, it is on the scale of ``coef_``.
    zeta_ : float
        ``rank_`` over the number of rows that inform the fit. Sampling weights count
        as Kish's effective size, and the start-stop rows of one person as one.
    alpha_ : float
        The penalty used; 0 for maximum likelihood.
    rank_ : int
        The number of columns kept. Constant and aliased ones get coefficient 0.
    covariance_ : ndarray
        The covariance of the corrected parameters, in the row order of ``summary``.
        It is NaN for dropped columns.
    log_likelihood_ : float
        That of the raw fit, with no penalty, as R's ``logLik`` gives it. Sampling weights are
        scaled to a mean of 1.
    n_samples_, n_events_ : int
        The rows of positive weight, and the events or rows beyond the first class, with repeats.
    n_clusters_ : int or None
        The number of clusters, if ``cluster`` was given.
    n_iter_ : int
        The steps that the likelihood solver took for the reported fit.
    converged_ : bool
        Whether that solver converged. If the RS equations do not, ``fit`` raises.
    n_features_in_ : int
        The number of columns of ``X`` in ``fit``, in which a factor is one.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had string column names.
    """,
}


def public_estimator(cls: _Class) -> _Class:
    """Fill in the docstring's shared sections."""
    sections = {name: cleandoc(text) for name, text in _SECTIONS.items()}
    cls.__doc__ = cleandoc(cls.__doc__ or "") % sections
    return cls
