"""Every constant of `auto`. docs/auto.md has the equations in which they stand.

Those of the rank search are rounded from a fit on rewritten BBOB functions. Those of the model were
chosen on the problems of `benchmarks.tuning`, which also shows how much each one matters.
"""

# Sizes: the most parameters that get a model, and a full matrix.
MODEL_LIMIT, MATRIX_LIMIT = 20, 100
# A parameter starts with probes of this share of its size, or of the distance between its bounds.
FIRST_SHARE = 0.3
# A probe reaches at most its first width over that share, plus that share of the parameter itself.
# Where nothing can be seen, it may reach this many times as far.
FARTHEST = 1e4
# The factor on a gain that proved too wide.
SHRINK = 0.7
# So many standard deviations count as evidence, and make an observation an outlier.
SIGNIFICANT = 3.0
# So many failures in a row may be bad luck.
BAD_LUCK = 6
# Under noise, one step in this many is an audit of the answer or the start.
AUDIT_PERIOD = 16
# The observations kept to rank among.
RECENT = 32
# An average looks back over about 1 in this many of its steps.
AVERAGE_SPAN = 4

# The rank search. Its rates are these numbers over a power of n = d + 2.
# Without a matrix, the step is as long as it would be in this dimension.
NOMINAL_DIMENSION = 20
LENGTH_SPREAD = 0.35  # ‖u‖²/d is (‖ξ‖²/d) to this power
MEMORY = 4.0  # · √n, the mean age of the observations that a rank is taken among
STEP = 0.44  # / √n, the centre's step as a share of the probe
SKEW = 1.1  # how much more a good rank pulls than a bad one pushes
HORIZON = 10.0  # · n, the least T
AGEING, REFRESHING = 0.54, 0.41  # T grows by the first, less the second times the travel ratio
NARROWING = 1.7  # the power by which a shrinking gain counts as travel
PLATEAU = 0.13  # / √n, the growth of the log gain while observations tie
CURVATURE = 0.04  # / √n, its response to the correlation of rank and probe length
DIAGONAL = 2.4  # how much stronger that response is without a matrix
TARGET = 0.5  # / √n, the correlation at which that response is zero
WIDE_TARGET = 0.17  # the share of that target left for probes wider than the first
COUNT_TARGET = 4.0  # its factor for pairs of noisy counts, which only wide probes tell apart
SLOPE = 0.055  # / n, its response to a long path
SHORT_PATH = 2.7  # how much more a short path counts
IMPROVING = 1.25  # / n, its response to improving ranks, which stand in for a path at large d
WIDTHS = 0.043  # / √n, the rate at which each coordinate learns its own gain
MATRIX = 0.25  # / n^1.5, the rate at which the matrix learns along a probe
ALONG_PATH = 0.12  # / n², the rate at which it learns along the path
PATH = 0.28  # / n, the rate at which the path forgets

# The model search, with p coefficients. Lengths are in units of its radius.
WINDOW_WORK, LONGEST_WINDOW = 4e5, 1000  # it is fitted to WINDOW_WORK/p² rows, but 1.6 p at least
NEAR = 0.3  # points closer than this count as this close
CAUTION = 0.03  # curvature counts as at least this share of the slope, and of the slope's error
ALIGNMENT = 0.5  # / d, the rate at which the region takes the shape of the Hessian
RESIZING = 0.7  # / n, the most that a probe changes the log radius
RESTING = 0.2  # the share of those two rates that is left while noise hides any gain
MISFIT = 0.3  # under noise, the radius keeps the misfit at this share of the noise, at first
GOOD = 0.6  # a trial that gains this share of its prediction may widen the region
FADING = 30.0  # noise that falls by this factor is taken to be multiplicative
