"""Minimising a closed loop's peak gain over the controllers of one order. Here u = +K y.

controller.py   the controller, and the coordinates in which it moves
samples.py      the plant's samples, the loop closed on them, and whether it is stable
tuning.py       the descent
"""
