"""The package's errors and warnings."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FormError(ValueError):
    """A form, boundary condition or output that the package cannot treat."""


class ModelFileError(ValueError):
    """A model file that is damaged, foreign, too new, or made for another space."""


class ToleranceError(ValueError, RuntimeError):
    """A result that cannot be given within its tolerance, and so is not given."""


class ExtrapolationWarning(UserWarning):
    """A parameter lies outside the range that the model was trained on."""


class ToleranceWarning(UserWarning):
    """A model or a solution misses the accuracy that was asked for."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
