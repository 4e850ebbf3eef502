"""The constants of `auto`. docs/auto.md has the equations in which they stand.

Each has one meaning. One that is marked "fitted" is from `benchmarks.tuning.fitting`, and one
that is marked "tuned" was chosen by hand on test problems; see "Sources" in that page. There are d
parameters, and n is d + 2. A comment that begins "· n" or "/ n" says that the constant is
multiplied or divided by n where it is used.
"""

# ---- Which searches there are ----

# The most parameters that get a model. A fit costs d⁶, which here is about a millisecond.
MODEL_LIMIT = 20
# The most parameters whose correlations are learned. That takes about d² steps.
MATRIX_LIMIT = 100

# ---- Scale and bounds ----

# The first scale, as a share of the start or of the bounds. Hansen's CMA-ES tutorial advises it.
FIRST_SHARE = 0.3
# Beyond so many parameters, the start is taken for a network's weights, not for typed guesses.
TYPED_LIMIT = 100
# Bounds this many scales apart only say "no limit".
NO_LIMIT = 1e8
# The rank search reflects smoothly within this share of the scale from a bound. pycma has 0.05.
BOUND_MARGIN = 0.09

# ---- Failed evaluations ----

# So many failures in a row may be bad luck: if half of all fail, one streak in 64 is as long.
CHANCE_FAILURES = 6
# After each further failure, every other probe is shorter by this factor. The 94 failures that
# are left before a run stops then span the 15 digits of float64.
SHORTENING = 0.7
# The other probes grow by this factor if nothing has succeeded yet, and so reach 10⁴ scales.
LENGTHENING = 1.11
# The steps over which the share of failures is averaged, for an error of about a tenth.
FAILURE_MEMORY = 16

# ---- Replications: observations of the start, of the answer, or of a point seen before ----

# Two values within so many roundings are the same, since a sum may come out in another order.
ROUNDINGS = 16
# Under noise, the answer is observed once in so many steps. All replications then take 10% to 20%.
REPLICATION_PERIOD = 16
# In the first EARLY_STEPS it is once in EARLY_PERIOD, so that a short run has some evidence too.
EARLY_STEPS = 64
EARLY_PERIOD = 10
# The start is observed as often, until a gain is significant. After that it is in one period in
# this many, only to notice a change of the objective.
START_PERIOD = 16
# Without noise, repeats come at powers of two from FIRST_CHECK, and whenever the best value has
# stood for STALE + 2 d steps, or for CHECK_PERIOD. They notice noise and change. So does
# the start, which is observed once in CHECK_PERIOD.
FIRST_CHECK = 16
STALE = 32
CHECK_PERIOD = 256
# Where probes stay wide without noise, their average is observed once in so many steps: 3%.
AVERAGE_PERIOD = 32
# So many equal repeats show that a count has no noise. A fair coin passes once in 64.
EQUAL_COUNTS = 6
# The repeats over which the noise is averaged. Few, since it may fall with the objective.
NOISE_MEMORY = 8
# The ranks of at least so many replications are averaged. That gives an error of a tenth.
RANK_MEMORY = 32
# The repeats over which the share of equal ones is averaged.
TIE_MEMORY = 32
# A running mean cuts a value back to CLIP standard deviations, once it has CLIP_AFTER values.
# Normal noise is then untouched.
CLIP = 6.0
CLIP_AFTER = 3
# Noise is not steady if TAIL_REPEATS repeats differ by amounts whose deviation is LONG_TAIL times
# their mean; normal noise gives 0.76. If it has fallen to 1/FADING of the noise at the start,
# FADING_TAIL is enough. Tuned.
FADING = 3.0
LONG_TAIL = 2.0
FADING_TAIL = 1.0
TAIL_REPEATS = 6
# The noise at the start is known after more than so many values there.
START_SAMPLES = 3
# A difference of so many standard errors between the answer and the start is significant. Chance
# gives it once in 700 looks.
SIGNIFICANT_GAIN = 3.0
# An answer that ranks so many standard errors worse than the start is given up.
SIGNIFICANT_LOSS = 3.0
# After N replications, the rank search's answer is given if it beats the start by
# √log(1 + N/FEW_REPLICATIONS) standard errors, and by one at least. As in Schwarz's criterion,
# chance then misleads ever less.
FEW_REPLICATIONS = 16
# The model's prior holds it back, so its answer is given unless it is so many errors worse.
TOLERATED_LOSS = 1.5
# So many replications of the answer are enough to correct the value that the model gives for it.
ENOUGH_REPLICATIONS = 6

# ---- A change of the objective ----

# So many values in a row, each SURPRISE spreads to one side of the median, call for a replication.
SURPRISES = 2
SURPRISE = 8.0
# So many repeats in a row that contradict a record show a change. Glitches that hit three values
# in ten do that once in 15,000 replications.
CONTRADICTIONS = 8
# A rise by less than this share of the gain since the start is not worth starting again.
HARMLESS_CHANGE = 1e-3

# ---- The audit of skewed noise ----

# A tally's spread is a mean over so many values, each of which counts as SPREAD_LIMIT spreads at
# most. Its median moves by the spread over MEDIAN_STEPS at most.
MEDIAN_MEMORY = 16
SPREAD_LIMIT = 3.0
MEDIAN_STEPS = 8
# · n, the steps of an epoch. The searches are at rest if it changed their median by less than its
# spread, or by less than NEGLIGIBLE of both the skew and the gain since the start.
EPOCH = 12
NEGLIGIBLE = 0.01
# A fall of the median is plain if it is beyond these shares of the spread and of the skew. The
# audit then waits for DESCENT_WAIT times the epochs so far. Tuned.
FALL_OF_SPREAD = 0.5
FALL_OF_SKEW = 0.1
DESCENT_WAIT = 2.0
# A skew, or a difference of two, counts from so many standard errors. Rare costs of one size give
# that once seven have come.
SIGNIFICANT_SKEW = 2.5
# The audit overrules only a plain skew. Outliers to both sides often seem skewed at first.
PLAIN_SKEW = 3.5
# To give `x0` by mistake loses all that was gained, so its skew must be lower by so many errors.
CASE_FOR_START = 3.0
# A point has had no rare cost if its deviation is below this share of that around the answer. One
# cost where ten were due gives 0.3.
SPARED = 0.2
# A skew below this share of the spread moves no minimum far. Exponential noise has 0.45.
LEAST_SKEW = 0.15
# The probes of a quadratic have a skew of at most about this share of their spread.
PROBES_SKEW = 1.0
# So many rare costs show their size. One point in twenty that should have met them has met none.
FEW_RARE_COSTS = 3.0
# Where the skew is so many spreads, the probes count as values at the answer.
RARE_SKEW = 3.0
# A skew of the probes calls for repeats, but before any noise has shown only one of ISOLATED
# spreads. They end once they have missed MISSED_COSTS rare costs, which chance does once in 150.
ISOLATED = 100.0
MISSED_COSTS = 5.0
# The audit has every period for the time that RARE_COSTS rare costs take, and then every other one
# up to MANY_RARE_COSTS, which fix the skew to about a sixth. Then it has one in AUDIT_PERIOD.
RARE_COSTS = 12.0
MANY_RARE_COSTS = 200.0
AUDIT_PERIOD = 8
# If the start has less skew by so many standard errors, the mean search must beat it by as many.
MEAN_GAIN = 1.5
# / √d, the mean search's step, as a share of its probe. Tuned.
MEAN_STEP = 1.0
# How fast it forgets the size of the noise, which may fall a hundredfold on its way. Tuned.
MEAN_FORGETTING = 6.0
# Its first steps are as short as if it had seen the square of so many values.
FIRST_VALUES = 3.0
# Its probes rise by this share of the skew, to which end their log gain changes by MEAN_RESIZING.
# Tuned.
RISE = 0.5
MEAN_RESIZING = 0.05

# ---- The average that is the answer under noise ----

# It looks back over at most one step in this many, and so forgets the way from the start.
AVERAGE_SPAN = 4
# Replications are few, so their mean looks back over so many times the average's own span.
REPLICATION_SPAN = 4

# ---- Which search leads ----

# · n, the credit with which the model starts, and the most that it can save. Finding the scale
# and a first Hessian takes it up to 15 n steps, in which few trials succeed.
CREDIT = 20.0
# A trial succeeds above this ratio of actual to predicted decrease. Above a half, the prediction
# is closer than one of no change would be.
SUCCESS_RATIO = 0.5
# What an unsuccessful trial costs, where a successful one earns 1. At a kink half of them
# succeed, so that the probes use up the credit. Tuned.
UNSUCCESSFUL_COST = 1.0
# What a probe costs that cannot improve the answer. It predicts no decrease, and so earns none.
PROBE_COST = 1.0
# Before any gain is significant, a level so many standard errors below the replications refutes
# the model. Chance gives that to one probe in 40, which costs about what the others earn.
REFUTATION = 2.0
# · n. After so many observations a successful trial earns ever less. By then the rank search would
# have gained two decades, so a model that is still not done is no faster.
PATIENCE = 30.0
# Under noise, the whole credit is worth so many standard deviations of the objective. That is
# beyond what the fitted level varies by chance.
NOISY_CREDIT = 2.5
# That deviation counts as larger by this share of the gain since the start. A model that has come
# down a thousand of them has earned the right to be off by a few. Tuned.
GAINED_SHARE = 0.05
# A drift breaks even at this ratio of actual to predicted decrease, as a trial at SUCCESS_RATIO.
DRIFT_RATIO = 0.5
# What a probe costs while no gain is significant and noise hides everything, although the region
# is at its limit. The credit then lasts for 200 n steps, in which the limit can rise to its most.
NO_SIGNAL_COST = 0.1
# Without noise, the model comes back after so many times all the steps before, with this share of
# its credit. If it fails again, that has cost the rank search less than a tenth of its steps.
WAIT = 4.0
RETURN_CREDIT = 0.3

# ---- Whether the model is at a minimum ----

# Values within so many roundings leave a search nothing to gain: long sums lose that many digits.
LEVEL_ROUNDINGS = 1e4
# The objective is smooth in the region if the misfit is at most this share of what the quadratic
# accounts for. At a kink it is a hundredth or more, however narrow the region.
SMOOTH = 1e-3
# A step shorter than this share of the radius ends at the quadratic's minimum, not at the border.
INTERIOR = 0.9

# ---- The rank search ----

# The observations kept to rank among. Older ones have next to no weight. Stored states hold these.
RECENT = 32
# Without a matrix, the rates are those of this dimension at most. Few directions matter in most
# large problems, and a step of 1/√d would crawl.
NOMINAL_DIMENSION = 20
# ‖u‖²/d is (‖ξ‖²/d) to this power, so that ranks tell of direction more than of length. Fitted.
LENGTH_SPREAD = 0.37
# A point that was not asked for counts as at most so many standard deviations long or short, as
# in Hansen's injection of solutions into CMA-ES.
INJECTED_LENGTH = 3.0
# · √n, the mean age of the observations that a rank is taken among. Fitted.
MEMORY = 3.7
# A pair's utility is cut off at so many typical differences, about the largest utility of a rank.
MAX_PAIR_UTILITY = 2.0
# A pair raises the typical difference as if it were at most so many of them, against outliers.
PAIR_OUTLIER = 3.0
# / √n, the step of the search's mean, as a share of the probe. Fitted.
STEP = 0.55
# The same under noise. At 0.7 chance carries one run in 130 out of a shallow well for good, which
# is too seldom for a fit to see. At this value it is fewer than one in 500.
NOISY_STEP = 0.44
# Without a matrix, these stand for LENGTH_SPREAD, MEMORY, STEP, SKEW and HORIZON. Stored states of
# large models go on by them. They are where the fit starts.
DIAGONAL_LENGTH_SPREAD = 0.35
DIAGONAL_MEMORY = 4.0
DIAGONAL_STEP = 0.44
DIAGONAL_SKEW = 1.1
DIAGONAL_HORIZON = 10.0
# How much more a good rank attracts the mean than a bad one repels it. Fitted.
SKEW = 1.2
# The utility of an evaluation that succeeds, for each share of those that fail. Fitted.
SURVIVAL = 2.6
# Its limit, about the largest utility of a rank.
MAX_SURVIVAL = 2.0
# · n. All the steps in flight together count as about so many in turn. At twice that they overshoot
# in a curved valley.
DELAY = 0.5

# In the warm-up, probes narrow by WARMUP_SHRINK for each one that is worse than the start, after
# WARMUP_GRACE that may be chance. LONGEST_WARMUP ends it, for the start may be the minimum.
WARMUP_SHRINK = 0.7
WARMUP_GRACE = 3
LONGEST_WARMUP = 32

# · n, the least horizon T of the test of progress. Fitted.
HORIZON = 9.6
# T grows by AGEING in a step, less REFRESHING times the ratio of travel to chance. Fitted.
AGEING = 0.49
REFRESHING = 0.36
# The power by which a shrinking gain counts as travel. Fitted.
NARROWING = 1.7
# A ratio so many standard deviations above twice chance means that the optimum has moved.
ALARM = 6.0

# / √n, the response of the log gain to the correlation of rank and probe length. Fitted.
CURVATURE = 0.04
# / √n, the correlation at which that response is zero. Fitted.
TARGET = 0.54
# The same two without a matrix. Tuned.
DIAGONAL_CURVATURE = 0.096
DIAGONAL_TARGET = 0.35
# The share of the target that is left for probes wider than any that have served. Fitted.
WIDE_TARGET = 0.17
# This share of the widest gain so far is taken to have served. Fitted.
PROVEN_SHARE = 0.28
# The factor on the target for pairs of noisy counts, which only wide probes tell apart. Tuned.
COUNT_TARGET = 4.0
# The factor on it for pairs that share a seed. Their noise falls as they narrow, so that width buys
# little but bias.
SHARED_TARGET = 0.2
# / n, the response of the log gain to a long path. Fitted.
SLOPE = 0.062
# How much more a short path counts. The fit gives 3, which averages noise away a fifth more slowly.
SHORT_PATH = 2.7
# / n, its response to improving ranks, which stand in for a path without a matrix. Tuned.
IMPROVING = 1.25
# After so many steps a large problem's gain slows, for its coordinates' own to keep up. Tuned.
QUICK_STEPS = 100.0
# / √n, the growth of the log gain while observations tie. Fitted.
PLATEAU = 0.13
# Under noise, fewer ties than this share are no sign of a plateau. Even games tie half the time.
CHANCE_TIES = 0.75
# More ties than this share shorten the path noticeably.
SOME_TIES = 0.1

# / √n, the rate at which each coordinate learns its own gain. Fitted.
WIDTHS = 0.045
# / n^1.5, the rate at which the matrix learns along a probe. Fitted.
MATRIX = 0.25
# / n², the rate at which it learns along the path, and the most of ‖p‖²/d that counts. Fitted.
ALONG_PATH = 0.097
PATH_LIMIT = 0.69
# / n, the rate at which the path forgets. Fitted.
PATH = 0.25

# The widest probe, in scales. Wider ones would fling θ along directions of no effect.
WIDEST = 2.0
# On a slope of at least EVIDENT_SLOPE, it may be wider by this share of θ, so that θ can travel
# any distance. Chance must seldom give such a slope, or θ runs away where it has no effect.
TRAVEL = 0.3
EVIDENT_SLOPE = 3.0
# On a plateau, where this share of the ranks tie, it may grow to PLATEAU_REACH scales. Tuned.
PLATEAU_TIES = 0.6
PLATEAU_REACH = 1e4
# The widest probe between two bounds, as a share of their distance. pycma has a third.
WIDEST_SHARE = 0.3
# After a significant loss, the search starts again with probes narrower by this factor. Tuned.
RESTART_SHRINK = 0.3

# ---- The model's fit. It has p coefficients, and lengths are in units of its radius. ----

# It is fitted to WINDOW_WORK/p² observations, so that a fit costs about the same at any d. They
# are at least MIN_ROWS · p and at most LONGEST_WINDOW. Stored states hold these.
WINDOW_WORK = 4e5
MIN_ROWS = 1.6
LONGEST_WINDOW = 1000
# Points beyond this distance are left out. Its sixth power still fits in float32.
FARTHEST = 1e4
# Points closer than this count as this close, or the centre's weight would be infinite. Tuned.
NEAR = 0.3
# An observation so many standard deviations off has half its weight. Mild, so that skewed noise
# keeps its mean. Tuned.
OUTLIER = 6.0
# A surprise counts as at most so many standard deviations, so that its square stays finite.
LARGEST_SURPRISE = 1e4
# A prediction errs by so many times as much as a fit does. Tuned.
PREDICTION_ERROR = 2.0
# The priors of the level and the mean curvature are so many times the other sizes: all but flat.
FLAT_PRIOR = 32.0
# The cubic terms are at most so many times the noise. Without noise the nearest points fix the
# slope, and they would only blur it. Tuned.
CUBIC = 32.0
# The misfit is at least this share of the noise, or it could never be seen to grow again.
MIN_MISFIT = 1e-3
# A fit changes a size by at most this factor, so that one bad observation does little harm.
SIZE_CHANGE = 2.0
# For the sizes, an error counts as at most so many standard deviations. Tuned.
LARGEST_ERROR = 4.0
# Errors beyond this distance say little about the sizes near the centre. Tuned.
ERROR_RANGE = 3.0
# The noise is at most so many standard errors above what the repeats show. Left to itself, the
# fit would take misfit for noise, and widen the region without end.
NOISE_MARGIN = 2.0
# Noise that shows after so many observations means that the objective has changed.
LATE_NOISE = 32

# ---- The model's steps ----

# Curvature counts as at least this share of the slope's error, so that no step divides by 0.
DAMPING = 0.03
# Under noise, a slope and a curvature within CHANCE errors of 0 get CHANCE_DAMPING instead, so
# that chance does not carry θ along a direction of no effect. Tuned.
CHANCE = 3.0
CHANCE_DAMPING = 9.0
# A trial is made if its predicted decrease is at least so many of its own standard errors. Tuned.
TRIAL_SIGNIFICANCE = 0.5
# A ratio of actual to predicted decrease below POOR_RATIO shrinks the radius, and one above
# GOOD_RATIO may widen it by GROWTH. They are those of Powell's NEWUOA.
POOR_RATIO = 0.1
GOOD_RATIO = 0.7
GROWTH = 2.0
# A point that was not asked for counts as the trial if it has this share of the trial's predicted
# decrease. It may be the trial as an instrument rounded it.
NEAR_TRIAL = 0.6
# The factor on the radius after a poor trial. Tuned.
SHRINK = 0.7
# The least factor after a trial that was good but short, as in NEWUOA.
SHORT_SHRINK = 0.5
# / d, the share of the way to the model's minimum that θ drifts in a step under noise. Tuned.
DRIFT = 2.0
# At rest under noise one more observation changes little. The steps between two fits grow by one
# in every FIT_SPACING · n, up to LONGEST_PERIOD.
FIT_SPACING = 4
LONGEST_PERIOD = 16
# Under noise, ‖z‖ is (‖ξ‖²/d) to the power of PROBE_SPREAD · √d, but SHORTEST_PROBE at least.
# Lengths that vary tell curvature and misfit from level. Tuned.
PROBE_SPREAD = 0.25
SHORTEST_PROBE = 0.3
# Of k steps in flight, about √(PARALLEL_TRIALS · k) are trials. The others are probes. Tuned.
PARALLEL_TRIALS = 4.0

# ---- The model's region ----

# / n, the most that a probe changes the log radius. Tuned.
RESIZING = 0.7
# The share of that rate that is left under noise, unless the misfit is far too large. Tuned.
NOISY_RESIZING = 0.2
# Under noise, the radius keeps the misfit at this share of the noise, at first. Tuned.
MISFIT = 0.3
# The same for pairs that share a seed, where a narrower region has less noise too.
SHARED_MISFIT = 0.03
# / d, the rate at which the region takes the shape of the Hessian. Tuned.
ALIGNMENT = 0.5
# A coordinate with less than IDLE of the whole effect widens by IDLE_WIDENING in a fit. Tuned.
IDLE = 1e-3
IDLE_WIDENING = 4.0
# The widest region, in scales, and between two bounds as a share of their distance. Tuned.
WIDEST_REGION = 3.3
WIDEST_REGION_SHARE = 0.43
# A coordinate whose effect is EVIDENT_EFFECT errors may be wider by REGION_TRAVEL of θ. Tuned.
EVIDENT_EFFECT = 9.0
REGION_TRAVEL = 0.3
# Noise hides a slope and a curvature that are within HIDDEN errors of 0 after HIDDEN_AFTER
# observations. Then the misfit fades by HIDDEN_FADE in a step, so that the region widens. Tuned.
HIDDEN = 2.0
HIDDEN_AFTER = 32
HIDDEN_FADE = 0.7
# / n. A region that is hidden and within AT_LIMIT of its limit lifts that at this rate, up to
# MAX_REACH times. Tuned.
LIFTING = 0.14
AT_LIMIT = 0.7
MAX_REACH = 1e4
# / n. The limit sinks back a tenth as fast while something shows. That may be a narrow well, which
# a wide region sees only faintly and in the wrong place.
SINKING = 0.014

# ---- The model's intervals ----

# The data are taken to give at least this share of the slope's precision, the prior the rest.
MIN_DATA_SHARE = 0.03
# The factor on the errors that makes up for what the fit leaves out. `benchmarks.intervals` has
# the coverage.
ERROR_FACTOR = 1.43
# · n, the steps for which θ must have been at rest before there are errors.
SETTLED = 2
