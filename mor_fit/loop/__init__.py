"""Does a controller designed on the reduced model work on the full plant?"""

from mor_fit.loop.check import check_loop
from mor_fit.loop.design import LoopDesign, design_loop
from mor_fit.loop.verdict import LoopCheck

__all__ = ["LoopCheck", "LoopDesign", "check_loop", "design_loop"]
