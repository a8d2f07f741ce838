"""What every model and result can do: describe itself, and be saved."""

import copy
from pathlib import Path
from typing import Any

from gravest._base._errors import OptionError
from gravest._base._output import PathLike
from gravest.estimation.fit._summary import Printed

from . import _file
from ._recipes import Unbuilt, steps_of
from ._summary import result_summary


class Saveable:
    def save(self, path: PathLike) -> Path:
        """Write it, with the data behind it, to one file that `gv.load` opens."""
        return _file.save(self, path)


class Record(Saveable):
    def summary(self) -> str:
        """Print its main figures, and return that text."""
        text = Printed(self._summary())
        print(text)
        return text

    def _summary(self) -> str:
        return repr(self)


class _BuiltOnUse:
    """Stands behind a dataclass's field `model`, so that a loaded result has its tables at once."""

    def __get__(self, result: object, owner: type) -> Any:
        if result is None:
            raise AttributeError("model")  # The field has no default.
        if (model := vars(result)["model"]) is None:
            raise OptionError("This needs the result's model, and it was saved with model=False.")
        return model.model if isinstance(model, Unbuilt) else model

    def __set__(self, result: object, model: object) -> None:
        vars(result)["model"] = model


class ModelResult(Record):
    model: Any = _BuiltOnUse()

    def save(self, path: PathLike, *, model: bool = True) -> Path:
        """Write the result to one file that `gv.load` opens.

        The file holds the model's inputs, and so the data. `model=False` saves the tables alone.
        """
        saved = copy.copy(self)
        if not model:
            vars(saved)["model"] = None
        return _file.save(saved, path)

    def _summary(self) -> str:
        if (model := vars(self)["model"]) is None:
            return result_summary(self, None, [])
        if isinstance(model, Unbuilt):
            return result_summary(self, model.calls.name, model.calls.steps)
        return result_summary(self, type(model).__name__, steps_of(model))
