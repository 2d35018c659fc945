"""Does a controller designed on the reduced model work on the full plant?

check.py         `check_loop`: the steps of the certificate, and its assumptions
design.py        `design_loop`: reduce, design and check at rising orders
verdict.py       `LoopCheck`, the result
systems.py       the plant, the model and the controller, checked and converted
stability.py     closed-loop stability of dense models, by eigenvalues and by Routh's test
nu_gap.py        the stability margin, the chordal distance and the winding number
scaling.py       the scales of the signals, which free the test of their units
frequencies.py   where to compare the plants, and whether samples are dense enough
verification.py  the last checks, against the models as the user gave them
performance.py   gain, phase and disk margins, and the peaks of S and T
controller/      `reduce_controller`: a small controller that keeps the closed-loop norm
"""

from mor_fit.loop.check import check_loop
from mor_fit.loop.controller import reduce_controller
from mor_fit.loop.design import LoopDesign, design_loop
from mor_fit.loop.verdict import LoopCheck

__all__ = ["LoopCheck", "LoopDesign", "check_loop", "design_loop", "reduce_controller"]
