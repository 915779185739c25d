"""Ensemble reanalyses from labelled ensembles and observations.

The names in `__all__` are the whole public interface. The modules behind them may change.
"""

from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

from da_pipeline.errors import InputError, RunError

if TYPE_CHECKING:
    from da_pipeline.pipeline.in_memory import Result, assimilate
    from da_pipeline.pipeline.running import run
    from da_pipeline.products.opening import open_reanalysis

__all__ = ["InputError", "Result", "RunError", "assimilate", "open_reanalysis", "run"]
__version__ = metadata.version("da-pipeline")

# Imported on first use, so that `da-pipeline --help` does not wait for xarray and numba.
_HOMES = {
    "Result": "pipeline.in_memory",
    "assimilate": "pipeline.in_memory",
    "open_reanalysis": "products.opening",
    "run": "pipeline.running",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
