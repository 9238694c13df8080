"""Bilevel optimization with verified answers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sensbilevel.certify.certificate import Certificate as Certificate
    from sensbilevel.certify.multipliers import Multipliers as Multipliers
    from sensbilevel.certify.stability.modulus import Stability as Stability
    from sensbilevel.driver.compare import compare as compare
    from sensbilevel.driver.inspection import respond as respond
    from sensbilevel.driver.inspection import verify as verify
    from sensbilevel.driver.solve import solve as solve
    from sensbilevel.driver.stability import stability as stability
    from sensbilevel.driver.sweep import sweep as sweep
    from sensbilevel.errors import ModelError as ModelError
    from sensbilevel.errors import OptionError as OptionError
    from sensbilevel.errors import SensbilevelError as SensbilevelError
    from sensbilevel.explain.confidence.intervals import confidence as confidence
    from sensbilevel.explain.conflict.table import conflict as conflict
    from sensbilevel.explain.sensitivity.table import sensitivity as sensitivity
    from sensbilevel.follower.response import Response as Response
    from sensbilevel.methods.alm.options import AlmOptions as AlmOptions
    from sensbilevel.methods.base import Method as Method
    from sensbilevel.methods.base import Outcome as Outcome
    from sensbilevel.methods.kkt import KKTOptions as KKTOptions
    from sensbilevel.methods.newton.qvi import QVINewtonOptions as QVINewtonOptions
    from sensbilevel.methods.newton.value_function import NewtonOptions as NewtonOptions
    from sensbilevel.methods.registry import register_method as register_method
    from sensbilevel.model.builder import Model as Model
    from sensbilevel.model.files.catalogue import catalogue as catalogue
    from sensbilevel.model.files.columns import read_columns as read_columns
    from sensbilevel.model.files.export import write_instance as write_instance
    from sensbilevel.model.files.loading import load as load
    from sensbilevel.model.files.pyomo.conversion import from_pyomo as from_pyomo
    from sensbilevel.model.files.pyomo.update import update_pyomo as update_pyomo
    from sensbilevel.model.problem import BilevelProblem as BilevelProblem
    from sensbilevel.model.qvi import QVIProblem as QVIProblem
    from sensbilevel.report.plots import plot as plot
    from sensbilevel.results.result import Result as Result
    from sensbilevel.status import Status as Status

__version__ = "0.3.0"

# Names load on first use, so that the command line starts without CasADi or SciPy.
_HOMES = {
    "BilevelProblem": "model.problem",
    "QVIProblem": "model.qvi",
    "Model": "model.builder",
    "load": "model.files.loading",
    "catalogue": "model.files.catalogue",
    "read_columns": "model.files.columns",
    "write_instance": "model.files.export",
    "from_pyomo": "model.files.pyomo.conversion",
    "update_pyomo": "model.files.pyomo.update",
    "respond": "driver.inspection",
    "verify": "driver.inspection",
    "stability": "driver.stability",
    "solve": "driver.solve",
    "sweep": "driver.sweep",
    "sensitivity": "explain.sensitivity.table",
    "compare": "driver.compare",
    "conflict": "explain.conflict.table",
    "confidence": "explain.confidence.intervals",
    "Result": "results.result",
    "Response": "follower.response",
    "Multipliers": "certify.multipliers",
    "Certificate": "certify.certificate",
    "Stability": "certify.stability.modulus",
    "Status": "status",
    "Method": "methods.base",
    "Outcome": "methods.base",
    "register_method": "methods.registry",
    "AlmOptions": "methods.alm.options",
    "NewtonOptions": "methods.newton.value_function",
    "QVINewtonOptions": "methods.newton.qvi",
    "KKTOptions": "methods.kkt",
    "plot": "report.plots",
    "SensbilevelError": "errors",
    "ModelError": "errors",
    "OptionError": "errors",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sensbilevel' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"sensbilevel.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
