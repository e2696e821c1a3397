"""Indoor localization of several anonymous transmitters from their summed signal strength.

The way through it: `training` makes a `model` of a `site`, the `runtime` locates with it, and `maps` draws.

The names in `__all__` are the public interface. Every submodule is private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from locbin._common.errors import LocbinError

if TYPE_CHECKING:
    from locbin._api.evaluating import evaluate
    from locbin._api.experimenting import experiment
    from locbin._api.explaining import Explanation
    from locbin._api.localizer import Localizer
    from locbin._api.model import Model, load
    from locbin._api.planning import place, sweep
    from locbin._api.plotting import plot_errors, plot_scores
    from locbin._api.problem import Problem
    from locbin._api.reporting import report
    from locbin._api.serving import serve
    from locbin._api.simulating import demo, simulate
    from locbin._api.spectrum import spectrum
    from locbin._api.training import train
    from locbin.formats.read_options import ReadOptions
    from locbin.live.session import Session
    from locbin.recovery import Recovery, recover

__all__ = [
    "Explanation",
    "Localizer",
    "LocbinError",
    "Model",
    "Problem",
    "ReadOptions",
    "Recovery",
    "Session",
    "demo",
    "evaluate",
    "experiment",
    "load",
    "place",
    "plot_errors",
    "plot_scores",
    "recover",
    "report",
    "serve",
    "simulate",
    "spectrum",
    "sweep",
    "train",
]

# Imported on first use, so that `locbin --help` waits for no numerical library.
_HOMES = {
    "Explanation": "_api.explaining",
    "Localizer": "_api.localizer",
    "plot_errors": "_api.plotting",
    "plot_scores": "_api.plotting",
    "Model": "_api.model",
    "load": "_api.model",
    "train": "_api.training",
    "experiment": "_api.experimenting",
    "evaluate": "_api.evaluating",
    "place": "_api.planning",
    "sweep": "_api.planning",
    "Problem": "_api.problem",
    "report": "_api.reporting",
    "serve": "_api.serving",
    "demo": "_api.simulating",
    "simulate": "_api.simulating",
    "spectrum": "_api.spectrum",
    "ReadOptions": "formats.read_options",
    "Session": "live.session",
    "Recovery": "recovery",
    "recover": "recovery",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("locbin")
    if name not in _HOMES:
        raise AttributeError(f"module 'locbin' has no attribute '{name}'")
    return getattr(import_module(f"locbin.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
