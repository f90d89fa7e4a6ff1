"""The behavioural states of walkers in progress."""

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.rows import driver_values
from ctds_dask.design.states import Switching, steady_shares
from ctds_dask.design.visits import Visits


def switch_rates(at: Visits, switching: Switching, surroundings: Surroundings) -> tuple[Floats, Floats]:
    """Of rousing and of settling (B − 1, visits), per hour. An unknown driver stops both."""
    behaviour = switching.behaviour
    values = driver_values(at, switching.drivers, surroundings)[:, :, 0]
    switches = behaviour.changes[behaviour.count :]
    slopes = switches[:, switches.shape[1] - len(values) :]
    rousing, settling = np.split(
        np.nan_to_num(np.exp(np.minimum(switches[:, :1] + slopes @ values, 200.0))), 2
    )
    return rousing, settling


class WalkerStates:
    """Each walker's state, by its number, and when it changed."""

    def __init__(
        self, switching: Switching, beta: Floats, at: Visits, seen: Surroundings, uniform: Floats
    ) -> None:
        """The walkers begin `at` their first cells, in states drawn by `uniform` from the long-run shares there."""
        self.switching, self.surroundings = switching, seen
        self.coefficients = switching.behaviour.coefficients(beta)
        with np.errstate(invalid="ignore"):
            self.state = (
                steady_shares(*switch_rates(at, switching, seen)).cumsum(axis=0)[:-1] < uniform
            ).sum(axis=0)
        self.history: list[tuple[Ints, Floats, Ints]] = [
            (np.arange(len(uniform)), at.time, self.state.copy())
        ]

    def beta(self, walker: Ints) -> Floats:
        """The coefficients of moving, for all the columns."""
        return self.coefficients[walker, self.state[walker]]

    def rates(self, walker: Ints, at: Visits) -> Floats:
        """(walkers, 2) of rousing and settling."""
        rousing, settling = switch_rates(at, self.switching, self.surroundings)
        own = self.state[walker], np.arange(len(walker))
        return np.column_stack(
            [np.pad(rousing, ((0, 1), (0, 0)))[own], np.pad(settling, ((1, 0), (0, 0)))[own]]
        )

    def switch(self, walker: Ints, time: Floats, change: Ints) -> None:
        if len(walker):
            self.state[walker] += change
            self.history.append((walker, time, self.state[walker]))

    def at(self, walker: int, time: Floats) -> Ints:
        """One walker's state at each time."""
        who, when, state = (np.concatenate(column) for column in zip(*self.history, strict=True))
        return state[who == walker][np.searchsorted(when[who == walker], time, side="right") - 1]
