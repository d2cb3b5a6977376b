"""The one list of models, which feeds the CLI, scenarios and validation."""

from importlib import import_module

from ssstream.core.errors import unknown_name
from ssstream.models.base import Model

# Each module defines `MODEL`, and loads only when it is asked for.
_MODULES = {
    "onoff": "onoff",
    "mginf": "mginf",
    "fft": "fft",
}
MODEL_NAMES = tuple(_MODULES)


def find_model(name: str) -> Model:
    module = _MODULES.get(name.lower())
    if module is None:
        raise unknown_name("model", name, MODEL_NAMES)
    model: Model = import_module(f"ssstream.models.{module}").MODEL
    return model
