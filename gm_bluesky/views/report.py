"""The report of one run, for the logbook."""

from gm_bluesky.views.apparatus import apparatus_of
from gm_bluesky.views.drawing import RunLike, as_record, file_of, run_name
from gm_bluesky.views.findings import findings_of
from gm_bluesky.views.page import PagePart, render
from gm_bluesky.views.panels import Subject, panels
from gm_bluesky.views.results import results_of
from gm_bluesky.views.settings import settings_of
from gm_bluesky.views.titles import origin, title_of, what_was_done
from gm_bluesky.views.verdicts import verdict_of

__all__ = ["run_report"]


def run_report(run: RunLike, *, loss_db: float = 0.0, dark_counts: float = 0.0) -> str:
    """One run as a self-contained HTML page: verdict, result, model, figures and settings.

    `loss_db` and `dark_counts` are for the receiver's figures; see `Receiver`.
    """
    record = as_record(run)
    subject = Subject(record, loss_db=loss_db, dark_counts=dark_counts)
    sections, figures = [*results_of(subject)], panels(subject)
    if record.codebook is not None:
        inside = figures.pop("butterfly", None)
        sections += findings_of(record.codebook, apparatus_of(record), inside)
    elif record.tuning is not None:  # Its pictures say more than its tables.
        drawn = [figures.pop(name) for name in ("circuit", "crosstalk") if name in figures]
        sections.insert(0, PagePart("The circuit", panels=drawn))
    if figures:
        sections.append(PagePart("Figures", panels=[*figures.values()]))
    if file_of(record):
        subtitle = f"From the file {run_name(record)}. It has no readings or settings."
        return render(title_of(record), subtitle, verdict_of(record), sections)
    sections.append(settings_of(record))
    done = what_was_done(record)
    return render(title_of(record), origin(record), verdict_of(record), sections, opening=done)
