"""The settings of the exact likelihood."""

from ctds_dask.core.settings import Duration, Settings


class ExactSettings(Settings):
    """They hold for `methods: [exact]` and for `imputation: {model: ctds}`."""

    max_time: Duration = 0.25
    """An animal whose fit should take one core longer than this is refused. One that takes twice this is stopped."""
