"""Importing the optional libraries."""

from importlib import import_module
from typing import Any

_TITLES = {"lifelines": "lifelines", "sksurv": "scikit-survival"}


def extra(module: str, purpose: str) -> Any:
    """Import a module of an extra, or say how to install it."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"{purpose} needs {_TITLES[package]}. Install it with: "
            f'pip install "agcarry[{package}]"',
            name=package,
        ) from None
