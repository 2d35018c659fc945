"""What can be reduced, and how its frequency response is evaluated. Private to the package.

`conversion.as_source` turns what the user gave into a `source.Source` of one of four classes:

- `fixed`: measured or tabulated samples, cleaned by `samples` and labelled by `labelled`.
- `black_box`: a callable, evaluated in batches by `parallel`.
- `models`: a state-space or descriptor model.
- `transfer`: a matrix of transfer functions.

`network` records whether the response is the S, Y or Z parameters of an electrical network.

A model is evaluated in one of two ways. `pencil` solves (sE − A) x = B at each point, with the LU
factors of `factorisation`. For a large sparse model that is the only way, and `probes` estimates
what its poles would have told. Otherwise `standard_form` converts the model to E = I, using
`staircase` if E may be singular, and `factored` evaluates it from one eigendecomposition.
"""
