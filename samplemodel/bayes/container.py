"""ArviZ's own container, with one addition: `az.compare` refuses fits that are densities of different data.

A sample model's likelihood covers the sizes or strata as well as the outcome, so it is lower than the ignorable
model's however well it fits. ArviZ compares any fits with equally many clusters, whatever their variables are called,
and offers no hook. But it first copies all the fits in one call of `deepcopy`, and there they can see one another.
"""

import sys
import traceback
from typing import Any

import xarray

from samplemodel.bayes import compat
from samplemodel.core.errors import InputError

_Base: Any = xarray.DataTree if compat.is_modern() else compat.arviz().InferenceData
_FIRST_SEEN = "samplemodel: the data of the first fit"
_MOST_PANELS = 500
_READ_BY_LOO_PIT = ("observed_data", "log_likelihood", "posterior", "children")


class UnrankableError(InputError):
    """ArviZ 0.23 raises an error's class again with words of its own. This one then keeps the first message."""

    def __init__(self, message: str) -> None:
        super().__init__(str(first) if isinstance(first := sys.exception(), UnrankableError) else message)


def _is_called_by(function: str) -> bool:
    return any(
        frame.f_code.co_name == function and frame.f_globals.get("__name__", "").startswith("arviz")
        for frame, _ in traceback.walk_stack(None)
    )


class FitData(_Base):
    """A DataTree, or before ArviZ 1 an InferenceData."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        if name in _READ_BY_LOO_PIT and _is_called_by("loo_pit"):
            raise InputError(
                "loo_pit needs a log-likelihood for each row. This one is for whole clusters, with their effects and "
                "selection integrated out, and no row has one of its own. To see whether the outcomes follow the "
                "model, use fit.check(), or plot fit.to_idata(posterior_predictive=True)."
            )
        return super().__getattribute__(name)

    def __deepcopy__(self, memo: dict[Any, Any]) -> Any:
        attrs = self["log_likelihood"].attrs if "log_likelihood" in self else {}
        if "density_of" in attrs and _is_called_by("compare"):
            first = memo.setdefault(_FIRST_SEEN, attrs)
            if first["density_of"] != attrs["density_of"]:
                raise UnrankableError(
                    f"These fits cannot be ranked: one is a density of {first['density_of']}, and another of "
                    f"{attrs['density_of']}. Compare models of the same data. To learn whether the design matters, "
                    "use fit.check() or samplemodel.compare."
                )
            if first["data_digest"] != attrs["data_digest"]:
                raise UnrankableError("These fits cannot be ranked, as their rows, outcomes, sizes or weights differ.")
        if compat.is_modern():
            return super().__deepcopy__(memo)
        return type(self)(attrs=dict(self.attrs), **{name: group.copy(deep=True) for name, group in self.items()})


def container(groups: dict[str, Any]) -> Any:
    """From xarray Datasets by name."""
    if not compat.is_modern():
        return FitData(**groups)
    # Where ArviZ 0.23 draws all the clusters in one panel, ArviZ 1 wants one each, and by default refuses more than 40.
    panels = sum(variable[0, 0].size for variable in groups.get("posterior", {}).values())
    settings = compat.arviz().rcParams
    if settings["plot.max_subplots"] is not None and settings["plot.max_subplots"] < panels <= _MOST_PANELS:
        settings["plot.max_subplots"] = panels
    return FitData.from_dict(groups)
