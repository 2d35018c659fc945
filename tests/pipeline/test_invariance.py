"""A reduction depends on the response alone, not on how it is written down."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mor_fit
from tests.pipeline.systems import random_system, sampled

seeds = st.integers(0, 1000)
ports = st.integers(1, 3)
decades = st.floats(-9, 9)
few = settings(max_examples=12)


@few
@given(seeds, ports, ports, decades, decades)
def test_scaling_of_gain_and_frequency(seed, outputs, inputs, gain, speed):
    plant, gain, speed = random_system(14, outputs, inputs, seed=seed), 10**gain, 10**speed
    scaled = control.ss(speed * plant.A, speed * plant.B, gain * plant.C, 0)
    assert mor_fit.reduce(scaled, 6).error == pytest.approx(
        mor_fit.reduce(plant, 6).error, rel=0.01
    )


@few
@given(seeds, ports, ports)
def test_a_change_of_state_basis(seed, outputs, inputs):
    plant = random_system(14, outputs, inputs, seed=seed)
    T = np.random.default_rng(seed).normal(size=(14, 14)) + 4 * np.eye(14)
    errors = [mor_fit.reduce(G, 6).error for G in (plant, control.similarity_transform(plant, T))]
    assert errors[0] == pytest.approx(errors[1], rel=0.01)


@few
@given(seeds, st.permutations(range(120)))
def test_the_order_of_samples(seed, order):
    plant, omega = random_system(10, 2, 1, seed=seed), np.geomspace(0.03, 300, 120)
    first, second = (mor_fit.reduce(sampled(plant, w), 6).system for w in (omega, omega[order]))
    np.testing.assert_allclose(first(1j * omega), second(1j * omega), rtol=1e-6)
