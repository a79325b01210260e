"""The HTML report of a gap-time table."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

import agcarry.plots as plots
from agcarry._carryover.groups import Failure
from agcarry._output.blocks import filled
from agcarry._output.gap_text import first_band_blocks, hazard_blocks, model_blocks
from agcarry._output.numbers import level_text
from agcarry._output.results import GapResult
from agcarry._report.frame import Frame, draw


def gap_html(
    frame: Frame,
    results: Sequence[GapResult | Failure],
    incidence: pd.DataFrame,
    *,
    by: str | None,
    method: str,
    wide: bool,
) -> str:
    unit = frame.history._timeline.unit

    def part(result: GapResult) -> dict[str, Any]:
        table, level = result["table"], level_text(result["model"]["alpha"])
        own = incidence
        if by:
            own = incidence[incidence["group"] == result["group"]]
        hazards = partial(plots.gap_hazards, table, unit=unit)
        chances = partial(plots.cumulative_incidence, own, until=result["breaks"][-1], unit=unit)
        sections = {
            "The hazard table": hazard_blocks(result, method=method, unit=unit, wide=wide),
            "The first band": first_band_blocks(result),
            "The model": model_blocks(result),
        }
        of_hazards = f"Each vertical line is a {level}."
        of_chances = f"The chance that a gap has ended, with no model, and its {level}."
        return {
            "title": f"{by} = {result['group']}" if by else "",
            "figures": [
                draw("The hazard in each band", of_hazards, hazards, 3.4, wide=True),
                draw("Cumulative incidence", of_chances, chances, 3.4, wide=True),
            ],
            "sections": {title: filled(blocks) for title, blocks in sections.items()},
        }

    parts = [frame.failure(one) if isinstance(one, Failure) else part(one) for one in results]
    return frame.page("gaps.html", parts=parts, cohort_figures=[])
