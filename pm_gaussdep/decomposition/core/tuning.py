"""The settings of calibration that no theory fixes.

benchmarks/studies/pid_tuning.py searches for them, and pid_held_out.py reports coverage on other
systems. Run both after changing any.
"""

#: Units of second-order variance removed, of a surplus of two whose estimate is noisy.
SURPLUS_REMOVED = 1.5
#: Draws are widened by this share, and by up to as much again when they are skewed, because an
#: atom combines several noisy branches.
WIDENING = 0.1
#: The weights of the ties I(X0; Y) = I(X1; Y) and synergy = 0. More weight helps the atoms that
#: peak on a tie, and costs those that vanish on it.
TIE_WEIGHTS = (0.85, 0.5)
#: A tie has half of its greatest weight when this share of the draws lies beyond it.
TIE_HALF_WEIGHT_SHARE = 0.035
#: Multiples of the simulated repulsion of eigenvalues that undo the least and the most of it that
#: can be noise. Exactly tied eigenvalues need 1 / (√2 - 1) = 2.41.
REPULSION_MULTIPLES = (1.0, 3.0)
#: Margins on the range of BROJA's bias, so that neither end is in the tail of the draws.
BROJA_MARGINS = (0.8, 1.2)
#: BROJA's excess over MMI is widened by this share, for the error in that range.
BROJA_WIDENING = 0.4

#: A class target: the share by which draws are widened, the weights of the two ties, and the
#: range of the true bias, as multiples of the one that the draws show.
CLASS_WIDENING = 0.25
CLASS_TIE_WEIGHTS = (0.85, 0.5)
CLASS_BIAS_RANGE = (0.6, 1.5)
#: The weight of a bound, such as an information of 0 or of the target's whole entropy.
CLASS_BOUND_WEIGHT = 0.2

#: All categories: the same, with the range for the bias of M7's redundancy.
TABLE_WIDENING = 0.2
TABLE_TIE_WEIGHTS = (0.85, 0.5)
TABLE_MARKOV_RANGE = (0.0, 3.0)
TABLE_BOUND_WEIGHT = 0.4
#: A table with four rows a cell or fewer is widened by this much more.
TABLE_SPARSE_WIDENING = 0.3
#: The most bias in what a table holds beyond M8, as a multiple of that simulated from M8.
TABLE_NULL_MARGIN = 1.3
#: The error that each cell seen once adds to an entropy, in nats, times the number of rows.
TABLE_SINGLES = 2.0
