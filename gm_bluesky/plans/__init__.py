"""Bluesky plans and plan stubs, for any Movable phase shifters and Readable detectors.

These modules must not postpone their annotations: the queue server evaluates them.
"""

from gm_bluesky.plans.codewords import apply_codeword, check_codebook, hold_codeword
from gm_bluesky.plans.external import optimize_port
from gm_bluesky.plans.learning import gbnm_search, learn_codebook
from gm_bluesky.plans.receiving import receive_symbols
from gm_bluesky.plans.shuttered import dark_levels, pair_visibility
from gm_bluesky.plans.sweeps import error_space_map, phase_sweep
from gm_bluesky.plans.tuning import apply_tuning, hold_tuning, tune_circuit
from gm_bluesky.plans.upkeep import maintain_codebook

__all__ = [
    "apply_codeword",
    "apply_tuning",
    "check_codebook",
    "dark_levels",
    "error_space_map",
    "gbnm_search",
    "hold_codeword",
    "hold_tuning",
    "learn_codebook",
    "maintain_codebook",
    "optimize_port",
    "pair_visibility",
    "phase_sweep",
    "receive_symbols",
    "tune_circuit",
]
