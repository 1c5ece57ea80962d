"""The failures that a user can act on. Each prints as its message, with no traceback."""


class WgcliError(Exception):
    """A failure whose message names the file, the place and the remedy."""

    exit_status = 2


class ConfigError(WgcliError):
    """A config, an option or a file of saved results cannot be used."""


class ExpressionError(WgcliError):
    """An expression cannot be read, or the data it gives do not pose a problem."""


class MeshError(WgcliError):
    """A mesh cannot be read, generated, repaired or written."""


class MethodError(WgcliError):
    """The method cannot run with these degrees, on this mesh or on this machine."""


class PluginError(WgcliError):
    """A plug-in cannot be loaded, or its code has failed."""


class SolverError(WgcliError):
    """The linear solver did not reach the accuracy that the printed digits need."""

    exit_status = 3


class ConvergenceError(SolverError):
    """Newton's method, the time steps or the eigensolver did not reach a solution."""

    def __init__(self, message: str, has_started: bool = True) -> None:
        super().__init__(message)
        self.has_started = has_started  # It is false if not even a first step could be found.


class ClusterError(WgcliError):
    """A Dask cluster went away, or cannot run the study's levels."""

    exit_status = 3


class ArgumentError(WgcliError, TypeError):
    """A function of the Python API was given an argument that it does not take."""


class WgcliWarning(UserWarning):
    """A warning that has no result to hold it. The command line prints it."""


class WaitWarning(WgcliWarning):
    """A warning that says why nothing is happening. It is printed even with --quiet."""
