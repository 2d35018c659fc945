"""Time records: from logged inputs and outputs to a frequency response with its noise.

`record` holds and checks the signals. `estimation` turns them into samples, by `periodic` if the
excitation repeats and else by `bands`, which divides the spectrum among the fits of `local_fit`.
`excitation` says what an input reveals about the experiment, and `closed_loop` takes the plant out
of the responses to a reference. `simulation` runs a model on a record.

Inside, a signal is shaped (time, channels), and a frequency is an angle in radians a sample.
"""
