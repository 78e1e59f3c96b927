"""Every statistical constant, with its reason and its origin.

Numerical tolerances, and limits that only save time or memory, stay beside the code that uses them.
The origin is one of these.

Derived
    It follows from the reason that is given.
Tuned
    Other values were compared on the data that are named, so those are no fair test of it.
Judged
    A round number, for the reason that is given. It was settled with the simulations of
    ``benchmarks/`` in view, so those are no independent test of it either.

``python -m benchmarks jumps`` measures how far the results move at the main thresholds, and
``python -m benchmarks ablation`` what the small-sample terms are worth.
"""


# --- Reading the data. These decide what a column or an outcome is, or a warning.

#: A factor may well have this many levels, so that is no sign of an identifier, or of a measurement
#: that was read as text. Judged.
FEW_LEVELS = 10
#: Text with more values than this is more likely an identifier than a factor, unless it was
#: declared a category. Judged.
MANY_LEVELS = 100
#: If more than this share of a column's rows hold numbers, the text in the rest is a slip and does
#: not make it a factor. Judged.
NUMERIC_ROW_SHARE = 0.95
#: A fit warns if leaving out the heaviest of every so many sampling weights would multiply Kish's
#: effective size by more than this factor. Those few rows then decide the fit. Judged.
ROWS_FOR_A_HEAVY_WEIGHT = 100
MOST_GAIN_FROM_TRIMMING = 2
#: A ``y`` with more classes than this is taken for a measurement or an identifier. Judged.
MOST_CLASSES = 100
#: So is one of plain numbers with more than this many, unless it is to be ordered. Judged.
MOST_NUMBERED_CLASSES = 20
#: So is one with more than this many classes, if the median class has fewer than so many rows.
#: Judged.
MOST_THIN_CLASSES = 10
ROWS_FOR_A_CLASS = 3
#: Ordered classes that are fractions are taken for a measurement if they average fewer rows than
#: this, since most values are then seen only once. Judged.
ROWS_FOR_A_FRACTIONAL_CLASS = 2
#: A time may be a 0 with a rounding error if its log is this far below the upper quartile's, which
#: is a factor of 500 million. Judged.
ROUNDED_ZERO_DEPTH = 20.0
#: It is taken for one if it lies below a gap of so many interquartile ranges of the other log
#: times. Under any of our laws, such a gap has a chance of under 1e-10. Derived.
ROUNDED_ZERO_GAP = 15
#: That gap must also be this wide on the log scale, since ties can make the range 0. Judged.
LEAST_ROUNDED_ZERO_GAP = 10.0
#: Consecutive rows of a cluster are one person if their squared distance is at most this share of
#: that of unrelated rows. They then share most of the noise in their predictors. Judged.
MOST_DISTANCE_OF_PIECES = 0.5
#: If fewer rows stop where another starts, that may well be chance. Judged.
FEWEST_JOINS = 5
#: Times alone show that rows are pieces if they pair off this share of the late entries, and this
#: share of the rows that stop at one. On a coarse grid of times, some pair off by chance. Judged.
PAIRED_SHARE_OF_ENTRIES = 0.95
PAIRED_SHARE_OF_STOPS = 0.5
#: A column shows it if the late entries that continue another row's value exceed chance by this
#: share of them, and by so many of Poisson's standard deviations. Judged.
CONTINUED_SHARE = 0.25
CONTINUED_Z = 4
#: The unit to which event times were rounded is taken as this quantile of the gaps between the
#: distinct ones. It is low because the gaps between sparse times span several units, and it is not
#: the least gap, so that a few unrounded times do not hide the unit. Judged.
ROUNDING_UNIT_QUANTILE = 0.25
#: Rounding is ignored if no event's interval is wider than this in log time, which is a thousandth
#: of the time. Judged.
NEGLIGIBLE_ROUNDING_WIDTH = 1e-3
#: A fit warns if rounding may move the shape by more than this many standard errors, and so by more
#: than chance does. Judged.
MOST_ROUNDING_SHIFT = 1.0
#: Measurements pile up at their least or greatest value if it is held by this share of the rows, by
#: at least so many, and by this multiple of the most that any of the next few values has. Judged.
LEAST_PILE_SHARE = 0.03
FEWEST_PILED_ROWS = 5
PILE_FACTOR = 3
PILE_NEIGHBOURS = 5
#: A measurement's bound is as good as infinite if it lies this many times the range of the other
#: bounds beyond them. No noise has a tail that reaches so far. Derived.
ENDLESS_BOUND = 1000.0
#: A fit is taken as perfect if its residuals are under this share of the spread of ``y``. Values
#: that were stored in single precision differ by about that much. Judged.
PERFECT_FIT = 1e-6
#: A residual of this many times the median's size is a gross error. Logistic noise gives one in
#: billions of rows, and t noise with 2 degrees of freedom one in 270. Judged.
GROSS_RESIDUAL = 20.0
#: A row's log likelihood has no peak if its band spans this many standard deviations of the noise,
#: or if it lies the second number of scales out in a logistic tail. Judged.
FLAT_BAND = 4.0
FLAT_RESIDUAL = 4.0
#: A coefficient is warned of if such rows hold this share of it, as one row of two does. Judged.
FLAT_SHARE = 0.4

# --- Whether the rows limit the rank

#: Centring in batches leaves at least this share of the rows' degrees of freedom, since a batch has
#: two rows or more. So does repeating each row at most once. Derived.
LEAST_SHARE_OF_ROWS = 0.5
#: A table of a few repeated rows keeps its first columns, as in R, if it has at most this many.
#: Derived: scikit-learn's check of ``sample_weight`` fits 30 columns to 15 counted rows.
SMALL_TABLE_COLUMNS = 30
#: Codes that fill the rows, and are no plain dummies of cells, pass for a table with up to this
#: share of its cells empty. Tuned, on crossed factors and on rare mutations.
MOST_EMPTY_CELLS = 0.2
#: Columns pass for a coded factor only if at least this share of the kept ones are codes. Otherwise
#: it is measurements that give them their rank. Judged.
LEAST_SHARE_OF_CODES = 0.5
#: A table of counts with up to this many cells may have a parameter for each. Judged.
MOST_TABLE_CELLS = 100

# --- The choice of method

#: Up to this rank the Gaussian limit is far off, so no term is chosen for being dominant or for
#: driving the censoring. Judged.
FEW_COLUMNS = 15
#: With this much information in all, Firth's fit of few columns and the equations' differ by under
#: a tenth of a standard error, and the equations are quicker. Judged.
AMPLE_INFORMATION = 300.0
#: Leverage is too uneven for one factor if the mean of h / (1 - h) is this many times its median,
#: beyond chance. Judged.
UNEVEN_LEVERAGE = 1.15
#: With this much information for each column, too little overfits for that to matter. Judged.
AMPLE_FOR_A_COLUMN = 10.0
#: Beyond so many distinct rows times squared columns, Firth's exact profiles take many seconds, and
#: the equations stand in. Judged.
FIRTH_WORK = 1.6e7
#: With this many events for each, the Cox model's focus columns inflate the others by about 3%.
#: Judged.
EVENTS_FOR_A_COLUMN = 20.0
#: With fewer events for each stratum, as in matched sets, its baseline cannot be estimated. Judged.
EVENTS_FOR_A_STRATUM = 5
#: With follow-up after this share of the events, the correction for counts is as accurate as that
#: for single events, and unlike it holds under frailty. Judged.
RECURRENT_SHARE = 0.2
#: With a smaller ``v**2`` there is too little overfitting for unusual data to disturb. Judged.
LITTLE_NOISE = 1e-3
#: A class with at most this many rows shows no signal among many columns. Judged.
RARE_CLASS_ROWS = 10

# --- The choice of penalty

#: Below this stability, so few rows decide a fit that it is not corrected. Judged.
MIN_STABILITY = 0.3
#: Jeffreys' penalty shrinks more than this handful of Cox coefficients further than a ridge does.
#: Judged.
COX_FIRTH_RANK = 5
#: As the log of Jeffreys' penalty falls by 1, separated predictors grow by 1 over their margin in
#: z, which it never lets pass 30. Others grow by far less. Derived, for logistic tails.
STEADY_GROWTH = 0.03
#: That growth is measured again with the penalty divided by this. Judged.
WEAKENING = 1000
#: Beside other columns, the pseudo-rows that keep sparse columns finite weigh so many rows in all.
#: Derived: it is what Jeffreys' penalty gives one column and an intercept.
PSEUDO_ROWS = 1.0
#: The fallback ridge is ``zeta * (LEAST_RIDGE + RIDGE_SLOPE * crowding)``. The crowding is the
#: columns for each row of the rarer outcome, up to ``MOST_CROWDING``. Tuned, on the simulated
#: separable studies of ``python -m benchmarks penalty``.
LEAST_RIDGE = 0.01
RIDGE_SLOPE = 0.1
MOST_CROWDING = 2.0
#: If that ridge leaves no root, it grows by this factor, until so many have been tried. Judged.
RIDGE_STEP = 5
RIDGES_TRIED = 4
#: Once a ridge takes this share of the rank, the textbook's noise is no floor for v**2. Judged.
SLIGHT_PENALTY = 0.02

# --- The equation for k

#: Under a penalty the fit stops responding to the signal, so theta needs a bound. Judged.
MAX_PENALISED_THETA = 20.0
#: Without one, a theta beyond this is a root that ran off. Judged.
MAX_THETA = 1000.0
#: So is a shape that grows by this factor. Judged.
MAX_SHARPENING = 20.0
#: A root within this share of its bound is at it. Judged.
NEAR_BOUND = 0.99
#: Where there is much noise, the score of ``log(1 / k)`` has this weight in equation (7). Judged.
SHRINKAGE_SCORE_WEIGHT = 2.0
#: The ratio in equation (7) takes the focus coefficients as exact, and so misses the inflation that
#: their noise causes. It has faded out when that noise has a variance of 1 over this. Tuned,
#: on simulated studies and on the SUPPORT cohort.
FOCUS_WEIGHT = 6.0
#: The prior on the signal starts to act when the unseen part of the true predictor has this
#: variance, which is that of logistic noise. Tuned, with its form, on simulated separable studies.
PRIOR_VARIANCE = 3.29
#: The data are taken to give the equation at least this share of the prior's own rise. Judged.
LEAST_RISE = 0.1
#: If the prior holds more than this share of what is known about ``k``, the fit warns. Judged.
MOST_PRIOR_SHARE = 0.5
#: Above this share ``describe()`` mentions it. Below, it moves ``k`` by under about 1%. Judged.
NOTABLE_PRIOR_SHARE = 0.05
#: With a ridge, a fit warns if it finds a stronger signal than this. Tuned: in separable studies of
#: 100 rows by 20 columns, it is where the coverage of real effects falls below 0.8.
MOST_TRUSTED_THETA = 7.0
#: The most variance that ``log(k)`` is given. Beyond it no expansion in ``log(k)`` holds. Judged.
MAX_LOG_K_VARIANCE = 0.25
#: The sandwich of the equations errs by about the root of this over the number of events. Judged.
SANDWICH_NOISE = 4.0
#: That sandwich loses what the unseen bulk cannot add to it, but keeps at least this share of
#: itself, times ``1 - p / n``. Judged.
LEAST_SANDWICH_SHARE = 0.25
#: A robust fit's plain variance of a focus column counts for half once the correction moves some
#: row's predictor by this much. Judged.
HALVING_MOVE = 0.5
#: A predictor whose weighted sum of squares is under this is 0, to a third of a standard error, and
#: shows no inflation. Judged.
FAINT_SQUARES = 0.1

# --- Censoring that follows the risk

#: With fewer censorings before the end of follow-up, they get no model. Judged.
FEWEST_CENSORINGS = 10
#: The chance of choosing any term for driving the censoring when none does. Judged.
CENSORING_FALSE_ALARM = 0.005
#: The most terms that are chosen for it. Judged.
MOST_CENSORING_TERMS = 5
#: Their ridge, for each censored row, since a date of entry can set the follow-up exactly. Judged.
DRIVER_PENALTY = 0.01
#: The prior spread of a log hazard ratio of censoring, as a multiple of the outcome's. Judged.
CENSORING_SPREAD = 2.0

# --- Student's t

#: With a canonical link the information does not depend on the outcomes, and Wald's statistic has
#: short tails of its own. It then needs only this share of ``1 / df``. Tuned, on null studies like
#: those of ``python -m benchmarks worst_fits``.
CANONICAL_TAIL_SHARE = 0.5
#: With more degrees of freedom, limits are the normal law's, from which they differ by under 0.2%.
#: Derived.
NORMAL_DEGREES = 1000.0

# --- The choice of focus columns

#: A cell is sparse, and Wald's limits are poor, with at most this many rows; or with this many of
#: the rarer outcome expected; or with this many seen. Judged.
FEW_ROWS = 20
FEW_EXPECTED = 10
FEW_SEEN = 5
#: One column for so many rows, within these bounds, is the most that are chosen. Each costs a
#: profile, and Jeffreys' penalty removes only the first order of their bias. Judged.
ROWS_FOR_A_FOCUS_COLUMN = 5
LEAST_FOCUS = 5
MOST_FOCUS = 100
#: A dominant term has this share of the bulk's signal, and the p-value of 4 standard errors.
#: Judged.
DOMINANT_SHARE = 0.2
DOMINANT_P = 6.3e-5
#: It is far from Gaussian if Jarque and Bera's statistic passes both, in all and for each row.
#: Judged.
SHAPE_EVIDENCE = 20.0
SHAPE_SIZE = 0.04
#: Beyond this statistic for each row, as at a skewness of 2, it needs only ``HEAVY_P``. Judged.
SKEWED_SHAPE = 1.0
#: A term has heavy tails beyond this statistic for each row, as at a kurtosis of 14. Even a small
#: effect then gives extreme predictors, so it needs only this p-value. Judged.
HEAVY_SHAPE = 5.0
HEAVY_P = 0.05

# --- Robust errors

#: Counts are taken as Poisson's up to this value of the test statistic for overdispersion. Judged.
OVERDISPERSION_Z = 1.5
#: The floor on the design effect of clusters. A lower estimate is more likely noise than a real
#: gain in precision. Judged.
LEAST_CLUSTER_EFFECT = 0.5
#: A design effect must leave so many effective rows for each column, and so many more besides any
#: intercepts, or the equations would have too few. Judged.
ROWS_FOR_A_COLUMN = 1.25
SPARE_ROWS = 3
#: In the mean design effect, and in the unevenness of leverage, no row's leverage is taken as more
#: than this. Judged.
MOST_ROW_LEVERAGE = 0.95
#: The correlation within clusters is the design effect's excess over that of their size. This ridge
#: draws it to 0 where they average under about 1.3 rows, and so cannot show it. Judged.
CORRELATION_RIDGE = 0.1
#: So few events or clusters cannot show a variance. The floor on it fades out at twice as many.
#: Judged.
THIN_SUPPORT = 1.6
#: The jackknife's expectation passes this where one cluster holds most of a direction. Judged.
LONE_CLUSTER = 3.0
#: With fewer degrees of freedom a coefficient rests on one or two clusters, and the fit warns.
#: Judged.
LEAST_DEGREES = 1.5
#: In Fine and Gray's default this takes the place of ``THIN_SUPPORT``. A skewed column's sandwich
#: is smallest just when its estimate is largest, which spoils the far tail of the p-values. Tuned,
#: on null studies with skewed columns, with rare levels, with 50 events and with 80 columns.
MODERATED_SUPPORT = 6.0
#: That default adds these degrees of freedom. Satterthwaite's rule allows for a variance of few
#: rows being near 0, which the floor prevents. Tuned, on the same studies.
ADDED_DEGREES = 15.0
#: The equations for the rows' variances in least squares have this ridge, relative to their
#: diagonal. Without it they are singular wherever two rows share a leverage of a half. Judged.
VARIANCE_RIDGE = 0.02
#: Those equations can give a coefficient a negative variance. It keeps at least this share of the
#: usual sandwich's. Judged.
LEAST_SHARE_OF_SANDWICH = 0.5
#: Pairs lose this share of the variance to their baselines, and no risk set can lose more. Derived.
MOST_LOST_TO_BASELINES = 0.5
#: A baseline's sandwich is taken at the end of so many equal shares of a stratum's steps. Judged.
BASELINE_STAGES = 4

# --- Prediction. The constants of the priors were tuned on the first two repeats of the data sets
# of ``benchmarks/tables/real_prediction.py``.

#: The shapes of the gamma law of the variances: Laplace's prior, and two that are sparser. Tuned.
SPARSE_SHAPES = (1.0, 0.25, 0.06)
#: The priors of a spike and a slab. Each expects about so many columns to stand out, and leaves
#: this share of the signal to all the others. Tuned for discovery, on its tuning designs, and the
#: shares on DLBCL with many effects too.
SPIKE_PRIORS = ((30, 0.6), (5, 0.4))
#: Calibration ends with this one, which picks a real column from among its correlates. Tuned, on
#: simulated Cox studies of 120 rows and 2,000 columns, in blocks of 20 that correlate by 0.8.
SHARPEST_PRIOR = (5, 0.1)
#: The effects that stand out have one of these variances, as multiples of their mean. Judged.
SLAB_VARIANCES = (0.4, 1.6)
#: A gamma prior that spreads the signal over more columns than this for each row acts as a ridge.
#: Judged.
MOST_SPREAD_FOR_A_ROW = 5.0
#: The variance of the true predictor is first taken as 1, and never as more than this. Tuned.
MOST_PRIOR_SIGNAL = 300.0
#: Further ridges differ by this factor in their prior's variance, up to so many times. Tuned.
RIDGE_FACTOR = 4.0
FURTHER_RIDGES = 8
#: Log likelihoods are divided by this, since they flatter whichever fit comes out best. Tuned.
TEMPERATURE = 10.0
#: The raw fit's starts this far behind, for the slope that it was given, and for its noise. Tuned.
RAW_FIT_HANDICAP = 10.0
#: From this p / n on, one Newton step cannot leave a row out of the raw fit. Judged.
MOST_ZETA_FOR_RAW_FIT = 0.5
#: The precision of a prior on what a calibration slope over 1 adds to the predictor's spread: about
#: a half, or half of that spread if it is large. Tuned.
STRETCH_PRECISION = 4.0
#: The precision of a prior under which a recalibrated predictor has a spread of 10. Judged.
WEAK_PENALTY = 0.01
#: A cell is taken as wrong if it lies this many of the other rows' standard deviations out. Judged.
WILD_CELL = 30.0
#: A stored mean of the risk sets spans this many steps, and its stratum has this many rows, or it
#: could give a row away. Judged.
ROWS_FOR_A_KNOT = 5
#: In a mean risk, noise is taken to be at most this share of the predictors' variance. Judged.
MOST_NOISE_SHARE = 0.99
#: Each prior gets this many sweeps. It starts where the last prior ended, and is judged by its
#: leave-one-out predictors, so it need not converge. Judged.
SWEEPS = 5
#: Each further ridge gets this many Newton steps, from the mode of its neighbour. Judged.
RIDGE_NEWTON_STEPS = 3
#: A further ridge must add this much to the leave-one-out log likelihood. With less it would only
#: count its neighbour twice in the average. Judged.
LEAST_RIDGE_GAIN = 0.1
#: A sweep moves each site this share of the way to its update. All sites move at once, so whole
#: steps could oscillate. Judged.
SITE_DAMPING = 0.6
#: A site's precision is at least this share of its cavity's or the prior's, whichever is less.
#: Matching moments can give a negative one, and so an improper posterior. Judged.
LEAST_SITE_PRECISION = 0.1
#: The gamma law of the prior variances is put on these powers of this ratio, so that the prior is
#: a finite mixture of Gaussians. They run from about 1/700 of the mean to 80 times it. Judged.
MIXTURE_RATIO = 3.0
MIXTURE_POWERS = range(-6, 5)
#: In an imputer's law of counts, the residual degrees of freedom are at least this share of the
#: rows, since a wide fit can use them all. Judged.
LEAST_RESIDUAL_SHARE = 0.02
#: Calibration warns if one row has this share of all the counts. Judged.
DOMINANT_COUNT_SHARE = 0.5
#: That row must also have so many times the share that its exposure would give it. Judged.
DOMINANT_COUNT_EXCESS = 10.0
#: And it must have so many events, since one of a few can fall anywhere by chance. Judged.
LEAST_DOMINANT_COUNT = 10
#: A leave-one-out step divides by 1 less the row's leverage, which is held above this. Judged.
LEAST_ONE_MINUS_LEVERAGE = 0.01
#: That step overshoots for a row that had the fit to itself. So in size a leave-one-out predictor
#: passes the largest fitted one by at most so many of their root mean squares. Judged.
LEFT_OUT_MARGIN = 3.0
#: With several classes, its size is at most this factor times the largest fitted one, plus this
#: margin. Judged.
CLASS_LEFT_OUT_FACTOR = 2.0
CLASS_LEFT_OUT_MARGIN = 1.0
#: A calibration slope has this many times its nominal variance. Its score is a sum over pairs of
#: rows, and holds each pair twice, since either row helps to predict the other. Derived.
SLOPE_VARIANCE_FACTOR = 2.0
#: The prior that keeps a calibration slope positive adds at most this to it, or it would stretch a
#: predictor that is all but flat. Judged.
MOST_SLOPE_FROM_PRIOR = 2.0
#: A Cox fit keeps the mean of its risk sets at no more than this many times in each stratum. It
#: changes slowly, and each costs as much memory as a row of ``X``. Judged.
MOST_BASELINE_KNOTS = 64

#: A sandwich gets a warning if the user's ridge is over this share of a row's penalised
#: information. Judged: its errors were off by up to 6% at a share of 0.05, and 13% at 0.2.
MOST_RIDGE_SHARE_OF_A_SANDWICH = 0.1

# --- The tools

#: The relative error of the lean that overfitting gives the scores of proportional hazards. Tuned,
#: on simulated Cox studies.
LEAN_ERROR = 0.5
#: Rows that share risk sets add this factor to that test's global statistic. Tuned: it was 1.05 to
#: 1.13 in simulations of 150 to 1,200 rows, with p / n from 0.05 to 0.25.
SHARED_RISK_SETS = 1.08
#: Gaussian columns seldom pass these: the leverages' spread over theirs, the correlation of the
#: predictors with normal quantiles, and the level of the test of their normality. Judged.
MAX_LEVERAGE_SPREAD = 2.0
MIN_QUANTILE_CORRELATION = 0.98
NORMALITY_LEVEL = 0.001
#: The prior spread of the slope that the bootstrap finds left. It matters only if there is almost
#: no signal. Judged.
BOOTSTRAP_SLOPE_SPREAD = 0.25
#: With fewer rows at risk than this, a validated risk is too uncertain for normal limits. Judged.
FEW_AT_RISK = 10
#: A calibration curve has a term for this many events, and at most so many terms. Judged.
EVENTS_FOR_A_SPLINE_TERM = 10
MOST_SPLINE_TERMS = 3
#: The floor on the estimated inflation of a drift's statistic, which is divided by it. Without one,
#: residuals that all but vanish would make any drift significant. Judged.
LEAST_DRIFT_INFLATION = 0.01
#: The spline through the Schoenfeld residuals has this many knots, and so the 4 degrees of freedom
#: that R's ``plot.cox.zph`` has by default. Judged.
DRIFT_SPLINE_KNOTS = 4
#: The test of proportional odds merges a class of fewer rows with a neighbour, since its scores are
#: far from Gaussian. Judged, after the usual rule for the cells of a chi-square test.
LEAST_ROWS_OF_A_TESTED_CLASS = 5
#: It also merges the classes down to so many, since each cut costs a degree of freedom for each
#: column, and so power. That leaves a scale from 0 to 10 whole. Judged.
MOST_TESTED_CLASSES = 12
#: The floor on the slope of the refits on their truth. The estimates are divided by it, so it must
#: stay well above 0. Judged.
LEAST_BOOTSTRAP_SLOPE = 0.1
#: If this share of the resamples fail, the rest are too select to be trusted. Judged.
MOST_FAILED_SHARE = 0.5
#: A row of leverage near 1 has a wild leave-one-out predictor. The bootstrap clips those at this
#: multiple of the largest fitted bulk over ``sqrt(1 - zeta)``. Judged.
LEFT_OUT_REACH = 2.0
#: The outer knots of a calibration curve lie at these quantiles of the predictions. Beyond them,
#: where the rows are few, the curve is straight on the scale of the link. Judged.
OUTER_KNOT_LEVELS = (0.05, 0.95)
#: A repeated fit is the original one if no raw estimate has moved by more than this many standard
#: errors. That is far above the solver's tolerance, and too little to alter an inference. Judged.
SAME_FIT_GAP = 0.05

# --- Warnings on a correction. These move no number.

#: Extreme rows are warned of only if ``k`` is further than this from 1. Judged.
MATERIAL_INFLATION = 0.02
#: They are this share of the rows, if it holds half the variance. Gaussian ones hold 8%. Judged.
EXTREME_ROW_SHARE = 0.01
#: With no intercept, the bulk's squared mean may be this share of the mean square. Judged.
MOST_UNCENTRED_SHARE = 0.25
#: The rule for ties may move a coefficient by so many standard errors. Judged.
MOST_TIE_MOVE = 0.5

# --- Counts that look like sampling weights. These decide a warning, and move no number.

#: A cell that expects this many people is empty once in 22,000 times, by Poisson's law. Counts from
#: a bootstrap, which are nearly Poisson's with a mean of 1, reach it once in nine million. Derived.
LARGE_COUNT = 10
#: With this share of the people in large counts, under a tenth are alone in their cell, which
#: bounds Good's (1953) estimate of the share that the empty cells should hold. Derived.
SHARE_IN_LARGE_COUNTS = 0.9
#: Fewer large counts are not looked at, since a small designed table may be incomplete. Judged.
FEWEST_LARGE_COUNTS = 20
#: A true table fills this share of a pattern's cells. That leaves room for impossible ones: by
#: sex, R's Titanic table fills five in seven. Tuned, on such tables.
LEAST_FILL = 2 / 3
#: Weights are a survey's strata's if each value has this many rows on average, which a table that
#: is stacked two or three times lacks, and if counts would tie so often with less than this chance.
#: Judged.
ROWS_FOR_A_STRATUM_WEIGHT = 4
TIED_COUNTS_P = 1e-6

# --- Imputation

#: A missing cell is copied from one of this many rows, whose predicted means are nearest. Judged.
NEAR_DONORS = 40
#: In the working model, each coefficient of the column that is being drawn has a prior that is
#: worth this many rows. It holds those of rare levels and of near twins. Tuned on the Gaussian
#: columns and on those of SUPPORT, in ``python -m benchmarks imputation``.
TARGET_PRIOR_ROWS = 3.0
#: So many sweeps regress on the outcome's terms, before the model's likelihood takes over. Judged.
DIRECT_SWEEPS = 2
#: The missing cells of one small group are drawn in up to this many turns. Judged.
MOST_TURNS = 4
#: A free term's coefficient has this prior precision, in rows. That only keeps it finite. Judged.
FREE_TERM_PRECISION = 0.25
#: The terms of interactions are left unshrunk if there are this many rows for each. Judged.
ROWS_FOR_A_FREE_TERM = 4
#: Up to this many strata or clusters get a dummy each. More act through their means. Judged.
MOST_GROUP_DUMMIES = 30
#: A column belongs to the clusters if chance would make it constant in each this seldom. Judged.
CHANCE_OF_SHARED_VALUES = 1e-3
#: The frame's other columns inform the imputations if they are coded as at most so many. Judged.
MOST_AUXILIARY_COLUMNS = 100
#: Each must also have this partial correlation with an incomplete column, as in the ``quickpred``
#: of R's mice, and the second number of standard errors. Judged.
LEAST_AUXILIARY_CORRELATION = 0.1
AUXILIARY_Z = 3.0
#: The bulk of such a column leaves out this share at each end. A cell is held within the second
#: number of the bulk's widths of it, which leaves even a log-normal tail all but whole. Judged.
AUXILIARY_TAIL = 0.05
AUXILIARY_REACH = 3.0
#: One follows the outcome if it has this partial correlation with it, and the second number of
#: standard errors, which is high since many kinds are tried. It is then set aside unless it is
#: needed. Judged: in simulated studies, the weaker ones moved an effect by under 3%.
LEAST_OUTCOME_CORRELATION = 0.15
OUTCOME_Z = 4.0
#: If one that is needed has over this, the fit warns. Judged.
MOST_OUTCOME_CORRELATION = 0.3
#: A column that lacks more than this share of its cells is warned of. Judged.
MOSTLY_MISSING = 0.5
#: Imputations are too few if another seed would move a standard error by this share. Judged.
MOST_ERROR_OF_ERRORS = 0.1
#: The warning then asks for enough to bring that share to this, as von Hippel (2020) does. Judged.
WANTED_ERROR_OF_ERRORS = 0.05


# --- Discovery. "Tuned" means on the designs of ``python -m benchmarks discovery_tuning``.

#: The prior precision of an unshrunk coefficient. It only keeps one that separates finite. Judged.
UNSHRUNK_PRECISION = 1e-4
#: At most so many principal components stand for hidden causes, such as a batch. Tuned.
MOST_COMPONENTS = 10
#: Their eigenvalues must be this many times the greatest that independent columns would have, which
#: is the edge of Marchenko and Pastur's law. Judged.
COMPONENT_MARGIN = 1.1
#: Among fewer groups than this, a hidden cause cannot be told from several real effects. Judged.
LEAST_GROUPS_FOR_COMPONENTS = 30
#: Among fewer than this, components measure it too roughly, and ``describe()`` says so. Judged.
AMPLE_GROUPS_FOR_COMPONENTS = 100
#: Each component matters with the first chance, and its coefficient has the second as its prior
#: variance. The third is the share of that variance which belongs to the other case. Tuned.
COMPONENT_CHANCE = 0.5
COMPONENT_VARIANCE = 0.25
COMPONENT_SPIKE_SHARE = 0.001
#: If a component's own z is over this, and there is a discovery, the fit warns. Judged.
HIDDEN_CAUSE_Z = 3.0
#: A test whose rough z is under this is not refined. Its p-value is over 0.1 as it stands. Judged.
LEAST_REFINED_Z = 1.6
#: A group that moves some row's ``eta`` by more than this is tested at a refit without it. Judged.
STRONG_MOVE = 2.0
#: Residuals are taken to have at least this share of the model's variance. Far less means that the
#: fit has run off, and then they are no measure of noise. Judged.
LEAST_DISCOVERY_DISPERSION = 0.5
#: If the squared residuals are worth under so many equal ones, a test needs its sandwich. Judged.
LEAST_RESIDUAL_ROWS = 10
#: Adjusted columns determine the outcome if their residuals have under this dispersion. Judged.
DETERMINED_DISPERSION = 0.01
#: A search among fewer clusters than this warns. Judged: with 8, the rate was near its bound.
LEAST_DISCOVERY_CLUSTERS = 10
#: If the markers' predictor has over this variance, the search warns. For a measurement that is an
#: R squared of 0.99 in the shrunken fit. Judged.
NOISE_FREE_SIGNAL = 100.0
#: A coefficient that is adjusted for needs this many rows. Judged.
ROWS_FOR_AN_ADJUSTED_COLUMN = 4
