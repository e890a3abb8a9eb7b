"""The exceptions that the solver raises."""


class ModelError(ValueError):
    """The model cannot be solved as it stands. The message names the component and the remedy."""


class UndefinedLimit(ModelError):
    """The model's numbers leave a bound or the limit of a constraint without a value."""


class OptionError(ValueError):
    """An option is unknown or has a value that it cannot take."""


class CheckpointError(ValueError):
    """A checkpoint file is damaged or belongs to another model."""


class BlackBoxError(RuntimeError):
    """Every call of an external function failed. The first failure is the cause."""
