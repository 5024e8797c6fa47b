"""The experiments of Hammond, Frank and Camacho, as plans on simulated benches."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import TURN, Complexes
from gm_bluesky._util.files import Location
from gm_bluesky.app.bench.build import load_bench
from gm_bluesky.app.cli.options import announce
from gm_bluesky.app.cli.running import command_session, run_plan
from gm_bluesky.app.session.start import Session
from gm_bluesky.app.starter import starter_folder
from gm_bluesky.catalog import record_of
from gm_bluesky.catalog.listing import open_listing
from gm_bluesky.optics.matrices import butler_matrix, coupler_matrix, hadamard_matrix
from gm_bluesky.plans import learn_codebook
from gm_bluesky.views.paper import PaperRuns


def devices(seed: int) -> dict[str, Complexes]:
    """The four devices whose codebooks the paper compares."""
    errors = np.random.default_rng(seed).uniform(0, TURN, (2, 4)) * [[0], [1]]
    return {
        "Directional couplers": coupler_matrix(4),
        "Hadamard": hadamard_matrix(4),
        "Butler": butler_matrix(4),
        "Phase errors": coupler_matrix(4, phases=errors),
    }


def repeat_paper(catalog: Location, seed: int = 0, *, quick: bool = False) -> PaperRuns:
    """Run every experiment, and return the runs as the catalog holds them.

    `seed` draws the devices and the searches. `quick` takes coarser maps, and ends each search
    once two starts agree.
    """
    with (
        load_bench(starter_folder() / "devices" / "paper.toml", seed=seed) as bench,
        command_session(bench, catalog, md={"purpose": "paper"}, progress=True) as session,
    ):
        announce(bench.name, bench.simulated)
        codebooks = {
            name: _learn_flawless(session, name, matrix, seed)
            for name, matrix in devices(seed).items()
        }
        run, plans, mirrors = _runner(session), session.plans, session.mirrors
        visibility = run("pair_visibility", [session.shutters])[1]
        codebook, systematic = run("learn_codebook", method="systematic", seed=seed)

        # Four turns each way, and then one cell, with the other mirrors on port 1's codeword.
        low, high = mirrors.m1.limits
        middle, turn = (low + high) / 2, float(np.mean(abs(codebook.volts_per_turn[:2])))
        maps = []
        for turns, num in ((4, 21 if quick else 41), (1, 9 if quick else 21)):
            run_plan(session, plans.apply_codeword([mirrors], codebook, 1))
            reach = min(turns * turn, high - low) / 2
            plan = plans.error_space_map(
                [session.detectors], [mirrors.m1, mirrors.m2], middle - reach, middle + reach, num
            )
            maps.append(run_plan(session, plan)[1])

        effort = {"starts": 12, "iterations": 100, "agree": 2 if quick else 0}
        sphere = (high - low) / 2
        searches = [
            run("gbnm_search", port, seed=4 * seed + port, sphere=sphere, **effort)[1]
            for port in range(1, 5)
        ]

    stored = open_listing(catalog)
    return PaperRuns(
        codebooks={name: record_of(stored[uid]) for name, uid in codebooks.items()},
        systematic=record_of(stored[systematic]),
        maps=[record_of(stored[uid]) for uid in maps],
        visibility=record_of(stored[visibility]),
        searches=[record_of(stored[uid]) for uid in searches],
    )


def _runner(session: Session) -> Callable[..., tuple[Any, str]]:
    """Runs a plan, by name, on all of the bench's detectors and mirrors."""

    def run(name: str, *args: Any, **kwargs: Any) -> tuple[Any, str]:
        plan: Callable[..., MsgGenerator[Any]] = getattr(session.plans, name)
        return run_plan(session, plan([session.detectors], [session.mirrors], *args, **kwargs))

    return run


def _learn_flawless(session: Session, name: str, matrix: Complexes, seed: int) -> str:
    """Learn a device that has no flaw but a little noise, and return the run's uid."""
    with TemporaryDirectory() as folder:
        file = Path(folder, f"paper-{name.lower().replace(' ', '-')}.toml")
        file.write_text(
            'version = 1\n[simulator]\npreset = "ideal"\nphase_errors = 0\ndetector_noise = 0.001\n'
            f"matrix = {{ real = {matrix.real.tolist()}, imag = {matrix.imag.tolist()} }}\n",
            encoding="utf-8",
        )
        with load_bench(file) as bench:
            plan = learn_codebook(
                [bench.detectors],
                [bench.mirrors],
                volts_per_turn=bench.volts_per_turn,
                seed=seed,
                md={"bench": bench.name, "bench_description": bench.description},
            )
            return run_plan(session, plan)[1]
