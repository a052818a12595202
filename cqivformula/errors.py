"""The one error and the one warning that users need to catch."""

import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class CQIVError(ValueError):
    """The input or the data cannot give an answer; the message says what to do."""


class CQIVWarning(UserWarning):
    """There is an answer, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `CQIVWarning` that points at the user's line, not at ours."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CQIVWarning, stacklevel=level)


class Notes(list[str]):
    """What was decided for the user, as sentences, in order.

    Work that the user did not ask for is `quiet`: it keeps sentences but never warns.
    """

    def __init__(self, sentences: Iterable[str] = (), *, quiet: bool = False) -> None:
        super().__init__(sentences)
        self.quiet = quiet

    def warn(self, sentence: str) -> None:
        """Keep a sentence that also deserves a warning now."""
        self.append(sentence)
        if not self.quiet:
            warn(sentence)
