"""Figures of stored runs.

Each function takes a catalog's run (or its documents, or a `Codebook` or a `Tuning` where that is
enough) and matplotlib axes, and returns the axes. Without axes it makes a new pyplot figure.
`plot_run` puts all of a run's figures on one sheet.
"""

from gm_bluesky.views.butterfly import plot_butterfly
from gm_bluesky.views.codebooks import (
    plot_crosstalk,
    plot_drift,
    plot_information,
    plot_matrix,
    plot_phases,
    plot_phasors,
    plot_shares,
)
from gm_bluesky.views.heaters import plot_heat, plot_heater_crosstalk
from gm_bluesky.views.receptions import plot_confusion
from gm_bluesky.views.scans import (
    plot_dark,
    plot_error_space,
    plot_fringes,
    plot_readings,
    plot_visibility,
)
from gm_bluesky.views.searches import (
    plot_all_starts,
    plot_best_start,
    plot_corrections,
    plot_hold,
    plot_search,
)
from gm_bluesky.views.sheets import plot_run
from gm_bluesky.views.systematic import plot_systematic
from gm_bluesky.views.tunings import plot_circuit, plot_words

__all__ = [
    "plot_all_starts",
    "plot_best_start",
    "plot_butterfly",
    "plot_circuit",
    "plot_confusion",
    "plot_corrections",
    "plot_crosstalk",
    "plot_dark",
    "plot_drift",
    "plot_error_space",
    "plot_fringes",
    "plot_heat",
    "plot_heater_crosstalk",
    "plot_hold",
    "plot_information",
    "plot_matrix",
    "plot_phases",
    "plot_phasors",
    "plot_readings",
    "plot_run",
    "plot_search",
    "plot_shares",
    "plot_systematic",
    "plot_visibility",
    "plot_words",
]
