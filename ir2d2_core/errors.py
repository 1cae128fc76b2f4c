"""Errors whose message is written for the user: the cause, then the remedy."""


class Ir2d2Error(Exception):
    """A failure that the user can understand and mend without a traceback."""


class InputError(Ir2d2Error, ValueError):
    """The data, a file or a setting cannot be used as given."""


class WeightsError(Ir2d2Error):
    """Trained weights are missing, damaged or made for something else."""
