"""The settings of calibration that no theory fixes.

They were set on the systems of benchmarks/studies/pid_coverage.py, so that study's coverage is
not an independent check of them. Run it again after changing any.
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
