"""varred: a variance-reduction advisor for Monte Carlo simulation.

The names exported here are the whole public API; the submodules are private. They load on first
use, because SciPy takes a second to import and `varred --help` should not wait for it.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from varred_core.api import advise, compare, sweep
    from varred_core.arrays import Array
    from varred_core.campaigns.campaign import Campaign
    from varred_core.conformance.suite import assert_conforms
    from varred_core.errors import (
        ModelError,
        NotApplicable,
        OverBudget,
        PluginError,
        ProblemError,
        Refuted,
        UsageError,
        VarredError,
    )
    from varred_core.laws.from_scipy import law_of
    from varred_core.laws.law import IndependentLaw, Law
    from varred_core.laws.points import Points
    from varred_core.models.integrand import Batch, ChangeOfVariables, Integrand, Segment
    from varred_core.models.variables import Variable
    from varred_core.problems.problem import Auxiliary, Problem
    from varred_core.problems.programs.program import Program
    from varred_core.problems.targets import (
        Derivative,
        Probability,
        Quantile,
        Ratio,
        Shortfall,
        Std,
    )
    from varred_core.reporting.report import Report
    from varred_core.reporting.studies.study import Study
    from varred_core.statistics.summary import Estimate, Summary
    from varred_core.techniques.parts import (
        Adjusted,
        Chart,
        Estimator,
        Exhibit,
        Sampler,
        SequenceSampler,
    )
    from varred_core.techniques.pilot import Pilot, SharedRows
    from varred_core.techniques.registry import hookimpl
    from varred_core.techniques.technique import (
        Adjustment,
        Design,
        Learnt,
        Reformulation,
        Technique,
    )
    from varred_core.techniques.toolkit.controls import Control, LearntControl
    from varred_core.techniques.toolkit.mixture import Mixture
    from varred_core.techniques.toolkit.ridge import RidgePrior, fit_ridge

__all__ = [
    "Adjusted",
    "Adjustment",
    "Array",
    "Auxiliary",
    "Batch",
    "Campaign",
    "ChangeOfVariables",
    "Chart",
    "Control",
    "Derivative",
    "Design",
    "Estimate",
    "Estimator",
    "Exhibit",
    "IndependentLaw",
    "Integrand",
    "Law",
    "Learnt",
    "LearntControl",
    "Mixture",
    "ModelError",
    "NotApplicable",
    "OverBudget",
    "Pilot",
    "PluginError",
    "Points",
    "Probability",
    "Problem",
    "ProblemError",
    "Program",
    "Quantile",
    "Ratio",
    "Reformulation",
    "Refuted",
    "Report",
    "RidgePrior",
    "Sampler",
    "Segment",
    "SequenceSampler",
    "SharedRows",
    "Shortfall",
    "Std",
    "Study",
    "Summary",
    "Technique",
    "UsageError",
    "Variable",
    "VarredError",
    "advise",
    "assert_conforms",
    "compare",
    "fit_ridge",
    "hookimpl",
    "law_of",
    "sweep",
]

_HOMES = {
    "api": "advise compare sweep",
    "arrays": "Array",
    "campaigns.campaign": "Campaign",
    "conformance.suite": "assert_conforms",
    "errors": "ModelError NotApplicable OverBudget PluginError "
    "ProblemError Refuted UsageError VarredError",
    "laws.from_scipy": "law_of",
    "laws.law": "IndependentLaw Law",
    "laws.points": "Points",
    "problems.problem": "Auxiliary Problem",
    "problems.programs.program": "Program",
    "problems.targets": "Derivative Probability Quantile Ratio Shortfall Std",
    "reporting.report": "Report",
    "reporting.studies.study": "Study",
    "models.integrand": "Batch ChangeOfVariables Integrand Segment",
    "models.variables": "Variable",
    "statistics.summary": "Estimate Summary",
    "techniques.parts": "Adjusted Chart Estimator Exhibit Sampler SequenceSampler",
    "techniques.pilot": "Pilot SharedRows",
    "techniques.registry": "hookimpl",
    "techniques.technique": "Adjustment Design Learnt Reformulation Technique",
    "techniques.toolkit.controls": "Control LearntControl",
    "techniques.toolkit.mixture": "Mixture",
    "techniques.toolkit.ridge": "RidgePrior fit_ridge",
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
