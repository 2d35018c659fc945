"""The figures in the paper's tables. Those of RKFIT and VF are for 10 iterations."""

DEGREES = (10, 20)

# The RMSE at each of DEGREES.
RMSE = {
    "overhead-line": {
        "block-AAA": (2.255e-4, 2.215e-12),
        "set-valued AAA": (6.522e-3, 1.707e-3),
        "RKFIT": (6.246e-3, 1.233e-3),
        "VF": (1.139e-2, 6.146e-3),
        "Loewner": (1.795e-2, 1.675e-2),
        "surrogate AAA": (1.278e-2, 2.501e-2),
    },
    "cd-player": {
        "block-AAA": (6.897e-2, 2.863e-2),
        "set-valued AAA": (2.258e3, 8.564e-2),
        "RKFIT": (3.806e-1, 9.061e-3),
        "VF": (16.83, 16.74),
        "Loewner": (1.011, 1.784e-2),
        "surrogate AAA": (1.129, 4.301),
    },
    "iss": {
        "block-AAA": (5.378e-5, 4.678e-6),
        "set-valued AAA": (3.895e-4, 5.543e-5),
        "RKFIT": (8.735e-5, 1.253e-5),
        "VF": (6.729e-4, 3.016e-4),
        "Loewner": (9.419e-4, 2.225e-4),
        "surrogate AAA": (4.662e-4, 3.209e-5),
    },
    "buckling": {
        "block-AAA": (5.988e-12, 5.438e-12),
        "set-valued AAA": (2.543e-9, 1.257e-10),
        "RKFIT": (2.924e-10, 2.599e-12),
        "VF": (1.476e-6, 1.162e-11),
        "Loewner": (6.309e-5, 4.397e-8),
        "surrogate AAA": (7.640e-5, 3.259e-4),
    },
    "noisy-iss": {
        "block-AAA": (2.847e-1, 9.215e-2),
        "set-valued AAA": (1.877, 1.971),
        "RKFIT": (8.991e-2, 3.810e-2),
        "VF": (2.387e-1, 6.404e-2),
        "Loewner": (4.250e-1, 4.396e-1),
        "surrogate AAA": (7.994e-1, 3.380e-1),
    },
}

TOLERANCES = (1e-3, 1e-6, 1e-9, 1e-12)

# The order at which the overhead line's RMSE reaches each of TOLERANCES, if it does.
ORDERS: dict[str, tuple[int | None, ...]] = {
    "block-AAA": (10, 13, 17, 21),
    "set-valued AAA": (25, 31, 37, 45),
    "RKFIT": (22, 30, 36, 42),
    "VF": (41, 55, 66, 77),
    "Loewner": (35, 45, 60, 81),
    "surrogate AAA": (28, 34, None, None),
}
