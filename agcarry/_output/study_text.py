"""The Ghosh-Lin fit and the tables of a study, as text."""

from agcarry._errors import counted
from agcarry._output.blocks import Section, Table
from agcarry._output.fit_text import clustering_text, coefficient_table
from agcarry._output.results import MeanResult


def mean_blocks(fit: MeanResult, decimals: int = 4) -> list[Section]:
    sizes = {"subject": fit["n_subjects"], "event": fit["n_events"], "death": fit["n_deaths"]}
    options = [f"strata by {' and '.join(fit['strata'])}"] * bool(fit["strata"])
    options += [f"censoring by {fit['censoring_by']}"] * bool(fit["censoring_by"])
    options += [f"weighted by {fit['weights']}"] * bool(fit["weights"])
    head = [
        ", ".join(["Ghosh-Lin model of the mean number of events", *options, *fit["offset"]]),
        ", ".join(counted(n, noun) for noun, n in sizes.items())
        + f"; errors are {clustering_text(fit)}",
        *["NO FINITE SOLUTION WAS REACHED: see the warning."] * (not fit["converged"]),
    ]
    header, rows, _ = coefficient_table(fit, decimals)
    header = [name.replace("rate ratio", "mean ratio") for name in header]
    note = ["The dead have no more events, so a ratio below 1 can also come from earlier deaths."]
    return [head, Table(header, rows), note * bool(fit["n_deaths"])]
