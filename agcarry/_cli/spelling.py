"""Between what is typed at the command line and what the library calls things."""

import keyword
import re
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import click

from agcarry._errors import Message

_FORMULA_NAME = re.compile(
    r"""'[^']*'|"[^"]*"|`([^`]+)`|([^\W\d][\w.]*+)(?!\s*(?:\(|=(?!=)))|\w+"""
)
# The arguments whose option has another name.
_CALLED = {"deltas": "delta", "types": "event_type"}
_RENAMED = "agcarry.renamed"
_WORKED_OUT = {"carryover", "n_prior", "previous_gap", "log_previous_gap", "previous_type"}
_WORKED_OUT |= {"last_length", "last_type"}


def flags_of(command: click.Command | None = None) -> dict[str, str]:
    """Map the library's arguments to the flags of a command, by default the running one."""
    context = click.get_current_context(silent=True)
    params = (command or click.get_current_context().command).params
    flags = {str(p.name): p.opts[0] for p in params if isinstance(p, click.Option)}
    flags |= {f"{name}_col": flag for name, flag in flags.items()}
    flags |= {f"{p.name}=False": p.secondary_opts[0] for p in params if p.secondary_opts}
    flags |= context.meta.get(_RENAMED, {}) if context else {}
    return flags | {name: flags[own] for name, own in _CALLED.items() if own in flags}


def typed(message: str, command: click.Command | None = None) -> str:
    """Spell the options in a message as flags. Say so of one that this command lacks."""
    others = flags_of(import_module(f"{__package__}.analyze").analyze)
    elsewhere = {name: flag + "{} (in agcarry analyze)" for name, flag in others.items()}
    return Message(message).with_flags(flags_of(command), elsewhere)


def horizon_is(flag: str) -> None:
    """From here on a horizon in a message is this flag. Call it once --horizon has been used."""
    click.get_current_context().meta[_RENAMED] = {"horizon": flag}


def listed(*texts: str | None) -> list[str]:
    """Split the values of an option at its commas."""
    return [word.strip() for text in texts if text is not None for word in text.split(",")]


def covariate_named(name: str, known: Iterable[Any]) -> str:
    """Return the covariate that is ``name`` but for case and spacing, or else ``name``."""
    from agcarry._tables.columns import match_column

    return name if name in _WORKED_OUT else match_column(name, known) or name


def formula_named(formula: str, known: Iterable[Any]) -> str:
    """Spell the covariates in a formula as the data do.

    >>> formula_named("Sex + log(age) + body mass", ["SEX", "Age", "Body Mass", "Log"])
    'SEX + log(Age) + `Body Mass`'
    """
    from agcarry._arrays.formula.namespace import NAMESPACE

    def spelled(given: str, name: str) -> str:
        column = covariate_named(name, known)
        if column not in known or (column == name and " " not in given):
            return given
        return column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`"

    def within(found: re.Match[str]) -> str:
        quoted, bare = found.groups()
        reserved = bare in NAMESPACE or keyword.iskeyword(bare)
        return spelled(found[0], quoted or bare) if (quoted or bare) and not reserved else found[0]

    # A term that is only a name may hold spaces.
    formula = re.sub(
        r"""'[^']*'|"[^"]*"|`[^`]*`|(?:^|(?<=\+))(\s*)([^\W\d][\w. ]*?)(?=\s*(?:\+|$))""",
        lambda found: found[1] + spelled(found[2], found[2]) if found[2] else found[0],
        formula,
    )
    return _FORMULA_NAME.sub(within, formula)


def with_covariates_named(options: dict[str, Any], known: Iterable[Any]) -> dict[str, Any]:
    """Respell every option that names covariates."""
    respell = {
        "by": covariate_named,
        "treatment": covariate_named,
        "censoring_by": covariate_named,
        "weights_col": covariate_named,
        "cluster_col": lambda name, known: name if name == "id" else covariate_named(name, known),
        "formula": formula_named,
        "death_formula": formula_named,
        "strata": lambda names, known: [covariate_named(name, known) for name in names],
        "separate": lambda terms, known: [formula_named(t, known).strip("`") for t in terms],
        "reference": lambda values, known: {covariate_named(k, known): values[k] for k in values},
    }
    given = [name for name in respell if options.get(name)]
    return options | {name: respell[name](options[name], list(known)) for name in given}
