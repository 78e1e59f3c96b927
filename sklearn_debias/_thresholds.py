"""Every threshold that decides how a fit is corrected, with its reason.

``benchmarks/jumps.py`` measures how far the results move at each.
"""


# --- Whether the rows limit the rank

#: Centring in batches leaves at least this share of the rows' degrees of freedom, since a batch has
#: two rows or more. So does repeating each row at most once. Derived.
LEAST_SHARE_OF_ROWS = 0.5
#: A table of a few repeated rows keeps its first columns, as in R, if it has at most this many.
#: scikit-learn's check of ``sample_weight`` requires a fit of 30 columns to 15 counted rows.
SMALL_TABLE_COLUMNS = 30
#: Codes that fill the rows, and are no plain dummies of cells, pass for a table with up to this
#: share of its cells empty. Tuned, on crossed factors and on rare mutations.
MOST_EMPTY_CELLS = 0.2

# --- The choice of method

#: Up to this rank the Gaussian limit is far off, and no choice rests on a test of the outcomes.
FEW_COLUMNS = 15
#: With this much information in all, Firth's fit of few columns and the equations' differ by under
#: a tenth of a standard error, and the equations are quicker.
AMPLE_INFORMATION = 300.0
#: Leverage is too uneven for one factor if the mean of h / (1 - h) is this many times its median,
#: beyond chance. With this much information for each column, too little overfits for it to matter.
UNEVEN_LEVERAGE, AMPLE_FOR_A_COLUMN = 1.15, 10.0
#: Beyond so many distinct rows times squared columns, Firth's exact profiles take many seconds.
FIRTH_WORK = 1.6e7
#: With this many events for each, the Cox model's focus columns inflate the others by about 3%.
EVENTS_FOR_A_COLUMN = 20.0
#: With fewer events for each stratum, as in matched sets, its baseline cannot be estimated.
EVENTS_FOR_A_STRATUM = 5
#: With follow-up after this share of the events, the correction for counts is as accurate as that
#: for single events, and unlike it holds under frailty.
RECURRENT_SHARE = 0.2
#: With a smaller ``v**2`` there is too little overfitting for unusual data to disturb.
LITTLE_NOISE = 1e-3

# --- The choice of penalty

#: Below this stability, so few rows decide a fit that it is not corrected.
MIN_STABILITY = 0.3
#: Jeffreys' penalty shrinks more than this handful of Cox coefficients further than a ridge does.
COX_FIRTH_RANK = 5
#: As the log of Jeffreys' penalty falls by 1, separated predictors grow by 1 over their margin in
#: z, which it never lets pass 30. Others grow by far less.
STEADY_GROWTH = 0.03
#: Under a penalty the fit stops responding to the signal, so theta needs a bound. Without one, a
#: theta beyond the second number, or a shape that grows by the third, is a root that ran off.
MAX_PENALISED_THETA, MAX_THETA, MAX_SHARPENING = 20.0, 1000.0, 20.0

# --- The equation for k

#: The prior on the signal starts to act when the unseen part of the true predictor has this
#: variance, which is that of logistic noise. Its form was chosen on simulated separable studies.
PRIOR_VARIANCE = 3.29
#: If the prior holds more than this share of what is known about ``k``, the fit warns.
MOST_PRIOR_SHARE = 0.5
#: Above this share ``describe()`` mentions it. Below, it moves ``k`` by under about 1%.
NOTABLE_PRIOR_SHARE = 0.05
#: The most variance that ``log(k)`` is given. Beyond it no expansion in ``log(k)`` holds.
MAX_LOG_K_VARIANCE = 0.25

# --- Student's t

#: With a canonical link the information does not depend on the outcomes, and Wald's statistic has
#: short tails of its own. Simulated null studies then need only this share of ``1 / df``.
CANONICAL_TAIL_SHARE = 0.5
#: With more degrees of freedom, limits are the normal law's, from which they differ by under 0.2%.
NORMAL_DEGREES = 1000.0

# --- The choice of focus columns

#: A cell is sparse with this many rows, or this many of the rarer outcome expected or seen. Wald's
#: limits are poor there.
FEW_ROWS, FEW_EXPECTED, FEW_SEEN = 20, 10, 5
#: A fifth of the rows, within these bounds, is the most columns that are chosen. Each costs a
#: profile, and Jeffreys' penalty removes only the first order of their bias.
LEAST_FOCUS, MOST_FOCUS = 5, 100
#: A dominant term has this share of the bulk's signal, and the p-value of 4 standard errors.
DOMINANT_SHARE, DOMINANT_P = 0.2, 6.3e-5
#: It is far from Gaussian if Jarque and Bera's statistic passes both, in all and for each row.
SHAPE_EVIDENCE, SHAPE_SIZE = 20.0, 0.04
#: Beyond this statistic for each row, as at a skewness of 2, it needs only ``HEAVY_P``.
SKEWED_SHAPE = 1.0
#: A term has heavy tails beyond this statistic for each row, as at a kurtosis of 14. Even a small
#: effect then gives extreme predictors, so it needs only this p-value.
HEAVY_SHAPE, HEAVY_P = 5.0, 0.05
#: The chance of choosing any term for driving the censoring when none does, and the most chosen.
CENSORING_FALSE_ALARM, MOST_CENSORING_TERMS = 0.005, 5

# --- Robust errors

#: Counts are taken as Poisson's up to this value of the test statistic for overdispersion.
OVERDISPERSION_Z = 1.5
#: So few events or clusters cannot show a variance. The floor on it fades out at twice as many.
THIN_SUPPORT = 1.6
#: The jackknife's expectation passes this where one cluster holds most of a direction.
LONE_CLUSTER = 3.0
#: In Fine and Gray's default this takes the place of ``THIN_SUPPORT``. A skewed column's sandwich
#: is smallest just when its estimate is largest, which spoils the far tail of the p-values. Tuned,
#: on null studies with skewed columns, with rare levels, with 50 events and with 80 columns.
MODERATED_SUPPORT = 6.0
#: That default adds these degrees of freedom. Satterthwaite's rule allows for a variance of few
#: rows being near 0, which the floor prevents. Tuned on the same studies.
ADDED_DEGREES = 15.0

# --- Counts that look like sampling weights. These decide a warning, and move no number.

#: A cell that expects this many people is empty once in 22,000 times, by Poisson's law. Counts from
#: a bootstrap, which are nearly Poisson's with a mean of 1, reach it once in nine million.
LARGE_COUNT = 10
#: With this share of the people in large counts, under a tenth are alone in their cell, which
#: bounds Good's (1953) estimate of the share that the empty cells should hold.
SHARE_IN_LARGE_COUNTS = 0.9
#: Fewer large counts are not judged, since a small designed table may be incomplete. By choice.
FEWEST_LARGE_COUNTS = 20
#: A true table fills this share of a pattern's cells. That leaves room for impossible ones: by
#: sex, R's Titanic table fills five in seven.
LEAST_FILL = 2 / 3
#: Weights are a survey's strata's if each value has this many rows on average, which a table that
#: is stacked two or three times lacks, and if counts would tie so often with less than this chance.
ROWS_FOR_A_STRATUM_WEIGHT = 4
TIED_COUNTS_P = 1e-6
