"""Figures of a fit, of its checks and of the run that made it. They need the `plots` extra.

Each function returns a matplotlib `Figure`, made without pyplot: a notebook shows it, and
`savefig` writes it.
"""

from torchsmc.plots.checks import calibration, outcomes, residuals
from torchsmc.plots.intervals import forest
from torchsmc.plots.pareto import pareto_k
from torchsmc.plots.predictions import prediction
from torchsmc.plots.runs import accesses, ess, marginals
from torchsmc.plots.series import states
from torchsmc.plots.table_series import components, forecast
from torchsmc.plots.terms import smooths

__all__ = [
    "accesses",
    "calibration",
    "components",
    "ess",
    "forecast",
    "forest",
    "marginals",
    "outcomes",
    "pareto_k",
    "prediction",
    "residuals",
    "smooths",
    "states",
]
