"""Documents in, pictures out: progress bars, live views, figures and reports."""
