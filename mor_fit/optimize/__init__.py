"""Small models against an objective, under constraints: truncation and optimisation."""
