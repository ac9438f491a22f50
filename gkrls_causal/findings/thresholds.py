"""Every threshold that changes a method or raises a caution, each with its reason.

Numerical tolerances and limits on memory are not here. They stay beside the code that they protect.
"""

# Variances

# From this many degrees of freedom the plain sandwich serves: the corrections would widen it by about 5%.
MANY_DF = 50
# Among this many rows, by Kish's count, a few heavy ones leave the normal's tails as they are. It is about
# that of a trial with 25 rows in its smaller arm.
MANY_ROWS = 100
# Cross-fitted residuals are out of sample already, so rows' leverage counts only if it adds this much.
MATERIAL_LEVERAGE = 1.1
# When one cluster's shared noise dominates, it raises the jackknife variance along with the error, so the
# ratio has lighter tails than t. By simulation, this many more degrees of freedom make up for that.
LIGHTER_TAILS = 2
# A stratified design keeps its customary variance and degrees of freedom while its units are worth this share
# of their number. Even then, at the 16 of a typical health survey, the right interval is under 10% wider.
EFFECTIVE_SHARE = 0.5


# Folds and tuning

# With fewer, shared tuning could pick out covariates that fit the held-out rows by chance. For a covariate
# that is constant within clusters, the clusters count in place of the rows.
ROWS_PER_COVARIATE = 15
# The outcome's model gets a spline of an index of treatment that has this many values. Its kernel can tell
# fewer apart unaided.
VALUES_OF_AN_INDEX = 20
# Held-out predictions of a random treatment rarely explain more than this many rows' worth of its variance,
# even if the folds shared their tuning.
CHANCE_SKILL = 10


# Overlap and weights

# A propensity that is divided by is bounded at the customary value. In a rare arm the bound is lower, so that
# no row weighs more than this many times what it would under random assignment.
LEAST_PROPENSITY, HEAVIEST_WEIGHT = 0.01, 10
# Paired weights start from inverse propensities that are at most this many times those of random assignment.
# A row gets more only as far as that reduces the bias.
HEAVIEST_BASE_WEIGHT = 5
# An arm's propensity is a function of its index, so balancing can restore what this tighter bound takes off.
HEAVIEST_ARM_WEIGHT = 3
# Held-out residuals are taken to show a squared bias of up to this share of the variance.
SLIGHT_IMBALANCE = 0.05
# A covariate decides the treatment if chance would put the arms on either side of a threshold this rarely.
THRESHOLD_BY_CHANCE = 1e-6
# Overlap is poor if this share of the target is under that bound.
UNMATCHED_SHARE = 0.01
# Clipping is reported if rows that are unlike the target get this share of its weight.
RAISED_WEIGHT = 0.05
# A chance of response is small under the first, if it is also under the second share of its arm's rate.
SMALL_RESPONSE, SMALL_RESPONSE_OF_RATE = 0.1, 0.25
# Extrapolation for lack of response, of follow-up or of comparisons is reported from this share of the
# target.
EXTRAPOLATED_SHARE = 0.02


# Small groups and rare events

# An estimate that rests on fewer rows, events or clusters than this gets a caution, and no model is fitted to
# so few. Within an arm, half as many clusters will do.
FEW, FEW_CLUSTERS_IN_AN_ARM = 10, 5
# If this share of all rows have the event, an arm of under so many rows has few because it is small.
COMMON_EVENT, SMALL_ARM = 0.2, 50
# The least, usual and most pseudo-events in an arm. Agresti and Caffo's interval adds one, Wilson's about
# two, and the exact one three.
LEAST_PSEUDO_EVENTS, PSEUDO_EVENTS, MOST_PSEUDO_EVENTS = 1.0, 2.0, 3.0
# A learner shrinks a level's effect, or mistakes it, by about one part in its number of rows. So with this
# many levels their effects are removed by least squares: for any learner under the second number of rows, and
# for the default learner always. From the third number the default learner is still shown the levels.
MANY_LEVELS, SMALL_LEVEL, LONG_LEVEL = 20, 20, 50
# Beside the levels, covariates enter linearly if there are so many degrees of freedom for each. A smooth
# curve may use up a whole cluster, so each needs several, and there is a limit.
DF_PER_CONTROL, CLUSTERS_PER_CURVE, MOST_CURVES = 3, 5, 80
# A variance is scaled up for at most this share of it having been fitted away in sample.
MOST_SHRINKAGE = 0.9
# Repeated rows are copies if chance would give so many this rarely, among outcomes rarer than the second.
COPIES_BY_CHANCE, RARE_OUTCOME = 1e-6, 0.01
# Copies get a caution from this share of the rows. Fewer hardly move a variance.
NOTABLE_COPIES = 0.01
# Sets of copies become clusters if there are this many, which is enough for a variance.
SETS_OF_COPIES = 20
# In fewer rows than this, two columns can be in the same order by chance.
ROWS_TO_MATCH = 15
# Two numbers that both vary by site, among more sites than this, match one to one without being a leak.
VALUES_OF_A_RECODING = 5
# A column's gaps give a value away if they miss its rows by no more than this share.
STRAY_GAPS = 0.1


# Fitted nuisances and influential rows

# Fitted effects vary clearly if they lower the R-loss by about the 5% point of chi-squared on one degree of
# freedom, in units of one row's loss.
CLEAR_GAIN = 4.0
# Where the folds' rules differ from the printed one, their gains are correlated, their true value is another,
# and they have learned from fewer rows. By simulation, so many times that difference's variance covers it.
UNSTEADY_RULE = 3

# A nuisance is clearly worse than a constant by the first ratio of squared errors if that is this many
# standard errors, and by the second regardless, since one wild prediction is never significant.
WORSE_THAN_CONSTANT, SIGNIFICANTLY_WORSE, FAR_WORSE_THAN_CONSTANT = 1.1, 2.5, 2.0
ROWS_TO_JUDGE_A_NUISANCE = 30
# The shares of a variance, or of the leverage, that the largest row may carry, the largest two, and so on.
# In a small study a few rows reach them by chance.
DOMINANT_SHARES, ROWS_TO_JUDGE_DOMINANCE = (0.5, 0.65, 0.75, 0.8, 0.85), 100
# Under this many degrees of freedom a t interval is over 40% wider than the normal's.
DOMINATED_DF = 4.0
# A cluster is heavy with this share of all the weight, if that is also twice an even share. Its weights are
# the cause if they raise its share by the second factor.
HEAVY_CLUSTER, RAISED_BY_WEIGHTS = 0.1, 1.5
# Covariates nearly determine a treatment if they leave under this share of its variance.
NEARLY_DETERMINED = 0.05
# Factors with this many levels are fixed effects. They are the cause if those that each explain the first
# share of the treatment's variance together explain the second.
LEVELS_OF_FIXED_EFFECTS, EXPLAINED_BY_EACH, EXPLAINED_TOGETHER = 5, 0.1, 0.8


# Instruments

# A row's arm is thin if its e (1 - e) is under this share of the mean among the rows that inform the effect.
# With even arms that is a propensity under about a tenth. For a dose, the same holds of its variance.
THIN_ARM = 0.4
# The first-stage F from which a bias of a tenth of the worst case is rejected at 5% (Montiel Olea and
# Pflueger 2013). It is their value for one instrument, and those for several are no higher.
STRONG_F = 23.1
# With one instrument, the F from which a t test has its 5% size (Lee, McCrary, Moreira and Porter 2022).
T_TEST_F = 104.7
# Instruments are said to disagree under this p-value of Hansen's test.
INSTRUMENTS_DISAGREE = 0.01
# Whole numbers may be labels if the treatment's means stray from a line in them with a p-value under this,
# unless the line stands out from those strays with this F. Only the user knows which was meant.
JUMPS_BY_CHANCE, LINE_OVER_JUMPS = 1e-4, 10
# A held-out chance this near to a row's own arm is sure of it. The covariates determine the instrument if the
# rows in doubt are under the second share of its smaller arm.
SURE_OF_THE_ARM, FEW_IN_DOUBT = 0.1, 0.01


# Discontinuities

# A bandwidth is at most this many times the median distance from the cutoff. That takes in a uniform score
# and 99% of a normal one, but not a long tail, which would decide a polynomial's shape.
REACH_IN_MEDIANS = 4
# A right prediction has a local slope of 1. One steeper than this has fitted noise.
STEEPEST_ADJUSTMENT = 2
# Under this p-value, a jump in the density or in the covariates is not put down to chance. No estimator can
# undo sorting around the cutoff.
JUMP_BY_CHANCE = 0.001
# Among a hundred values of a smooth score, one rarely outnumbers both its neighbours by so many SEs.
HEAP_BY_CHANCE = 3.0


# Panels

# Under this many clusters, an arm's own spread is too unsteady, so part of its variance is borrowed.
CLUSTERS_FOR_A_VARIANCE = 5
# So many periods' worth of belief that a small cohort is as noisy as its comparisons.
PRIOR_PERIODS = 2
# A lone treated unit is ranked among its placebos as they are, unless under this share of them fit as badly
# before adoption. Then it is unlike them, and an unscaled count would mistake its noise for an effect.
WORST_FITTED_PLACEBOS = 0.2
# A predicted bias, in standard errors. The residuals hold the error of the model that predicts it, which
# covers the first. At the second it is as large as the sampling error.
HARMLESS_BIAS, LARGE_BIAS = 0.5, 0.75
# Clusters in the smaller arm, for a propensity from a learner that was asked for, and from one that was not.
CLUSTERS_FOR_GIVEN_LEARNER, CLUSTERS_FOR_PROPENSITY = 5, 20
# The comparisons of a cohort get a model from this many training rows. With fewer than the second for each
# covariate, shared tuning could pick covariates that fit the held-out ones by chance.
COMPARISONS_TO_TRAIN, COMPARISONS_PER_COVARIATE = 8, 10
# Fewer groups of cross-sections are split over the folds. If no two adopt together, they are taken for
# cohorts.
MANY_GROUPS = 10
# Such cohorts' shares are held fixed only if chance would change them so much this rarely.
SHARES_BY_CHANCE = 0.01
# A Wald test needs this many degrees of freedom for each term, to estimate their covariance.
DF_PER_TESTED_TERM = 3
# Controls that are fitted in sample may use up one in so many degrees of freedom: lines, and eigenvectors.
DF_PER_LINE, DF_PER_CURVE = 10, 15
# In a panel, eigenvectors that help to predict the treatment may use up one in so many.
DF_PER_NEEDED_CURVE = 5
# Under this share of variance within units, two rows are so alike that their difference is the better column.
PERSISTENT_COVARIATE = 0.2


# Survival and doses

# A survival curve that has fallen below this has little area left to be wrong about.
SPENT_CURVE = 0.05
# The SD of the error in an arm's log hazard, where nobody like a row is observed. No data can show it. This
# grants that the extrapolation may be off by a factor of up to about three.
UNSEEN_LOG_HAZARD = 0.5
# The chance of being uncensored is bounded at this, or at such a share of its arm's own if that is less.
LEAST_UNCENSORED, LEAST_UNCENSORED_OF_ARM = 0.05, 0.2
# A hazard is learned in at most so many periods. In one with more cumulative hazard than the second number,
# nearly all rows of high risk would leave, and could not be told apart.
MOST_HAZARD_PERIODS, MOST_HAZARD_IN_A_PERIOD = 8, 0.75
# A dose's spread given the covariates is bounded at this share of its mean. A regression can predict one near
# zero, and weights divide by it.
LEAST_SPREAD = 0.25
# In sensitivity bounds, the weights' debiased second moment gives way to what their model expects if it is
# under this share of that. Above it the two sets of bounds are within 14%, and ours are DoubleML's.
LEAST_SECOND_MOMENT = 0.75
# Doses count as tied if two rows have the same one with at least this chance.
TIED_DOSES = 0.005
# The least or greatest dose gets a model of its own from the first share of the rows. From the second, any
# dose is a heap at which the curve may jump.
HEAP_AT_AN_END, HEAP_OF_DOSES = 0.05, 0.2
# A common value is a heap if it is this many times as common as both its neighbours. No smooth law rises so.
HEAP_OVER_NEIGHBOURS = 3
# Doses under this many SDs apart are one stretch, within which a smooth curve needs no rows of its own.
GAP_BETWEEN_DOSES = 0.2
# Among k normal draws, under one central gap in a hundred is wider than this many SDs over k.
GAP_BY_CHANCE = 12
# A shift is refused if more than this share of the rows land outside every stretch: most of the answer would
# be a guess. Doses are discrete if the second share of the rows are at values that have a gap on both sides.
UNSEEN_DOSES, DISCRETE_DOSES = 0.5, 0.95
# A dose's weight is capped as a propensity's is. Overlap is poor if the weights' mean is under the second.
HEAVIEST_DOSE_WEIGHT, LEAST_MEAN_WEIGHT = 1 / LEAST_PROPENSITY, 0.8
# A point of a curve is thin if weighting leaves it under so many rows, and divides them by the second number.
# In this share of the doses at either end, sound studies often lose that much, and the interval shows it.
ROWS_AT_A_DOSE, THINNING, TAIL_OF_DOSES, THINNING_IN_A_TAIL = 30, 25, 0.15, 200
# A point's weights add up to the share of the population that could have had its dose. Their sum is skewed,
# so it must fall short of this share, and of 1 by many standard errors.
SUPPORTED_SHARE, CLEARLY_UNSUPPORTED = 0.75, 5.0
# Such a shortfall widens the interval as far as it passes this many standard errors, which chance explains.
UNSUPPORTED_BY_CHANCE = 2.0


# Kernel balancing

# A tail collapses the balancing kernel if it makes a column's SD this many times the spread of its bulk. Half
# of the rows then lie within a ninth of an SD of the median, where the kernel cannot tell them apart.
COLLAPSING_TAIL = 6.0
# Fewer rows in an arm leave no choice of weights.
ROWS_TO_BALANCE = 5
# The search for dimensions stops once the bias bound is this many times its best, or has not improved for so
# many dimensions. The first is the rule of R's kbal.
WORSE_BOUND, DIMENSIONS_OF_PATIENCE = 1.25, 20
# A bias bound within this factor of the least gives no firm reason to prefer that one.
NEARLY_BEST_BOUND = 1.1
# Imbalance is reported past this many times what random assignment leaves. A large sample shows up even a
# trifle as more than chance, so it must also be the second share of the imbalance before weighting.
BOUND_OVER_CHANCE, BOUND_LEFT = 2.0, 0.25
# A row is outside an arm's range if it is this many SDs beyond it, the customary caliper of matching.
CALIPER_SDS = 0.25
# Under this share of the rows, copies understate the variance of a weighted mean only a little.
SHARE_OF_COPIES = 0.1


# Regression models

# Past either, a learned kernel draws a covariate's tail in. An exponential is past both, a logistic not.
WARP_SKEWNESS, WARP_KURTOSIS = 1.0, 6.0
# With more covariates an adaptive kernel screens them, since distances in so many say little.
SCREENED_COVARIATES = 60
# Under this design effect, tuning takes the weights to be equal.
NEGLIGIBLE_DESIGN_EFFECT = 1.02
# Tuning ignores clusters that leave fewer degrees of freedom within them: two noises could not be told.
FEWEST_WITHIN_DF = 10
# Selected terms are refitted given this many times the rows that chose them, so that most rows are fresh.
REFIT_SELECTED = 3
# A sketch keeps doubling while that gains this much log likelihood: in all, per row and per new landmark.
SKETCH_GAIN, SKETCH_GAIN_PER_ROW, SKETCH_GAIN_PER_LANDMARK = 2.0, 2e-4, 0.05
# With fewer, the bias of a logit's coefficients passes about 5%. With under the second, a correction of the
# first order no longer removes it.
OUTCOMES_PER_FIXED_EFFECT, FEWEST_OUTCOMES_PER_FIXED_EFFECT = 20, 3.5
# That bias, in standard errors, grows as the levels over the root of the outcomes. From this value of that
# ratio's square it can pass a tenth of one, and is corrected.
MANY_FIXED_EFFECTS = 0.25
# The t statistic, over the root of the rows, of a logit's slope of one half for each SD.
TYPICAL_T = 0.2
# A random effect is integrated out if its modes would bias such a slope by this many standard errors.
MATERIAL_ATTENUATION = 0.25
# Other effects' modes soak up the variance of the one that is integrated out. Once they shrink the slopes by
# this share of what it does, Laplace's approximation for them all is the more accurate.
RIVAL_ATTENUATION = 0.25
# Weights that correct an average effect have at most this share of the fit's penalty, and leave about that
# share of what the fit shrinks. They also allow that the covariates explain as much as the noise does.
BALANCING_PENALTY = 0.1
# A prediction's interval allows for this share of each penalty, which is about what tuning cannot tell from
# the whole, and for a signal whose chi-square is the second number, which the rows could have hidden.
WIDEST_PRIOR = 0.5, 10.0
# Rows differ by more than chance if that raises twice the log likelihood of the residuals by this much.
VARIATION_BETWEEN_ROWS = 6.0
# A learned kernel's lines and curves go on for this share of a covariate's range beyond either end, and are
# flat from there. The second is for a learner in a causal call, whose residuals get large weights.
REACH, CROSS_FITTED_REACH = 0.5, 0.1
# The same for a model's bs(), whose last cubic rests on few rows and soon runs wild. It goes on just far
# enough for the outermost rows to have slopes.
B_SPLINE_REACH = 0.02
# Past this ratio of its two columns' spreads, a thin plate would hardly bend along the narrower, so each is
# divided by its own.
UNLIKE_SCALES = 10
# Below this share of a variance, the allowance for random effects is left out, so that the number is R's.
MATERIAL_ALLOWANCE = 0.1
# Counts that vary this many times as much as their family allows make its standard errors 18% too small.
OVERDISPERSED = 1.5
# A kernel with fewer degrees of freedom has been shrunk to nothing.
VANISHED_EDF = 0.01
# A Tweedie power under this is at its limit of 1.01, where the law is that of a count.
LATTICE_POWER = 1.02
# A sketch whose spread is under this share of a standard error adds less than 5% to it.
STEADY_SKETCH = 0.3


# Multiple imputation

IMPUTATIONS, MANY_INCOMPLETE_ROWS = (5, 10), 0.2
"""Rubin's interval is valid with few, but widens as more is missing."""
IMPUTATION_SWEEPS = 5
"""Rounds of the chained equations, as in R's mice."""
OWN_SWEEPS = 2
"""The last rounds are each imputation's own. A round remembers only the missing share of the one before."""
IMPUTATION_DONORS = 5
"""A gap is filled from one of its nearest rows. Fewer repeat the same values, and more match badly."""
IMPUTATION_LEVELS = 30
"""A factor with more levels predicts through the means of its levels, and not through dummies."""
IMPUTATION_STRETCHES = 8
"""A panel's periods are cut into so many stretches, whose mean outcomes describe a unit's path."""
IMPUTATION_CURVES = 25
"""Only so many covariates, the most relevant, get bends and products. The rest enter as lines."""


# Suspicious input

CONFOUNDING_STRATA = 1e-3
"""Strata confound if both the treatment and the outcome differ among them at this level of significance."""
DETERMINED_STRATA = 0.99
"""Strata that a small tree gets right in this share of the rows were computed from the call's own columns."""
CONTRADICTED_PROPENSITY = 1e-4
"""A known propensity is wrong if the arms' shares are as unlikely as this under it."""
SHARE_OF_ALIKE_TEXTS = 0.75
"""Text is numbers or dates if this share of its values are. The rest may be slips or marks for gaps."""
AMOUNTS_AS_ARMS, AMOUNTS_MEASURED = 5, 12
"""Up to the first count, amounts such as doses are likely to be arms. Past the second, they were measured."""
ID_LEAST_LEVELS, ID_SHARE_OF_ROWS = 20, 0.5
"""Past both, most labels are one row's own, and nothing can be learned about them."""
ROWS_TO_SEE_A_PATTERN = 10
"""In fewer rows, a count, a total or one heavy weight arises by chance."""
DOMINANT_WEIGHT = 0.5
"""A row with over this share of all the weight outvotes the others together."""
WILD_LEAST_ROWS = 20
"""Fewer rows do not show how far a column's values usually lie apart."""
WILD_SHARE, WILD_SHARE_OF_CODES = 0.05, 0.2
"""The largest shares of rows that can be wild. More are a group of their own."""
WILD_LEAP, WILD_LEAP_OF_CODES, WILD_LEAP_OF_FEW_VALUES = 5.0, 2.5, 10.0
"""How many times further out than the next value a wild one lies, at least."""
WILD_TAIL_LEAP, WILD_TAIL_VALUES = 7.0, 30
"""A Pareto tail of so many values leaps by this many times its mean log spacing in one sample of 1,000."""
SMALL_CODE_LEAST_ROWS = 3
"""A one-digit number in fewer rows is as likely a rare answer as a code."""
MINUS_ONE_SHARE, MINUS_ONE_BESIDE = 0.02, 0.2
"""Among zeros and ones, -1 is a code if it is this rare in all, and beside the rarer of the two."""
HEAP_LEAST_GAP, HEAP_GAP_TIMES_ROWS = 3, 30
"""A heap lies beyond a gap of so many of its neighbours' spacings. The fewer its rows, the wider."""
HEAP_ROWS_IN_THE_GAP = 11
"""That its neighbours' density would put there. Eight spacings overstate it so much once in 1,000 tails."""
