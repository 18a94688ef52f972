"""What a right log-det-ective gives on the six spectra of the paper's section 5.1, with m = 10 and β = 3/4.

The figures were measured with an independent implementation. Each cell is the mean relative error and the
share of runs that chose one-sample; None stands for errors at rounding level.
"""

RANKS = (100, 200, 400, 1000)
CELLS = {
    "alg": ((6.5e-3, 0), (1.8e-3, 0), (5.4e-4, 0), (9.6e-5, 0)),
    "geom": ((5.1e-3, 1), (1.8e-6, 1), (1.7e-11, 1), (None, None)),
    "gaps": ((2.2, 0.2), (1.1, 0), (3.1e-3, 1), (2.5e-7, 1)),
    "rbf": ((0.25, 0), (0.17, 0), (0.057, 0), (1.1e-4, 1)),
    "matern12": ((2.1e-2, 0), (9.6e-3, 0), (4.7e-3, 0), (1.5e-3, 0)),
    "matern32": ((2.5e-2, 1), (7.3e-3, 1), (1.3e-3, 1), (3.5e-5, 0)),
}
# Medians at ℓ = 200, for ranks 112 and 150.
LEAVE_ONE_OUT = {
    "alg": (0.208, 0.133),
    "geom": (5.02, 0.155),
    "gaps": (1.95e6, 9.81e5),
    "rbf": (1.67e4, 1.45e4),
    "matern12": (857, 548),
    "matern32": (312, 106),
}
