from . import ica, toy
from .runner.config import StudyConfig
from .runner.context import Context
from .runner.figures import new_figure
from .runner.result import Result

__all__ = ["Context", "Result", "StudyConfig", "ica", "new_figure", "toy"]
