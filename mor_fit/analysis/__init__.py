"""What is read off a finished model and its error, for the methods of `Reduction`.

modes.py        each pole's frequency, damping and peak
error.py        the error as a function of frequency, from a stored response
step.py         the step response of the model, and of the source
uncertainty.py  the size of the error, absolute or relative, and its weight
envelope.py     a minimum-phase system whose gain lies just above a curve
"""
