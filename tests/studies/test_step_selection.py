"""The benchmarks' rival must be right, or beating it means nothing."""

import numpy as np
import pytest

from benchmarks.rivals.step_selection import Steps, StepSelection


def stripes(x, y):
    return 1.0 * (x // 37 % 2)[..., None]


@pytest.mark.slow
def test_it_recovers_the_density_that_made_the_steps():
    rng, count, tries = np.random.default_rng(0), 1500, 100
    start, heading = rng.uniform(0, 7400, (count, 2)), rng.uniform(-np.pi, np.pi, count)
    metres, bearing = (
        rng.gamma(2, 60, (count, tries)),
        heading[:, None] + rng.vonmises(0, 0.7, (count, tries)),
    )
    weight = np.exp(0.8 * stripes(start[:, :1] + metres * np.cos(bearing), None)[:, :, 0])
    chosen = np.arange(count), (np.log(weight) + rng.gumbel(size=weight.shape)).argmax(axis=1)
    ones = np.ones(count)
    steps = Steps(ones.cumsum(), ones, start, metres[chosen], bearing[chosen], heading, ones)
    length = steps.metres / 60**2 * np.exp(-steps.metres / 60)
    turn = np.exp(0.7 * np.cos(steps.bearing - heading)) / (2 * np.pi * np.i0(0.7))
    truth = np.log(length * turn / steps.metres * weight[chosen] / weight.mean(axis=1))

    model = StepSelection(steps[:1200], stripes, 2000.0, rng, rich=False)
    assert model.beta[-1] == pytest.approx(0.8, abs=0.15)
    assert (model.log_density(steps[1200:]) - truth[1200:]).mean() == pytest.approx(0, abs=0.02)
