"""What ``cgt decode --next-round`` writes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cgt_jax.base.errors import UsageError
from cgt_jax.cli.bench import Bench
from cgt_jax.cli.console import deliver_table, say
from cgt_jax.io.errors import some
from cgt_jax.io.lab import plates, rounds
from cgt_jax.io.lab.ids import on_plate
from cgt_jax.io.lab.report import Report, triages_of
from cgt_jax.io.lab.roster import Roster
from cgt_jax.io.lab.sheet import Sheet
from cgt_jax.io.tables.output import output_of
from cgt_jax.planner.next_round import pools_for
from cgt_jax.pooling.design import Design

_CERTAIN = 1e-6  # the chance of a wrong call below which a run is over


def sources_of(sheet: Sheet, roster: Roster | None, bench: Bench) -> Sequence[str]:
    """Where the samples are. A pick list needs that, and the pools' positions if they have any."""
    sources = sheet.places.samples or (roster.wells[: len(sheet.samples)] if roster else ())
    if bench.pick_list is not None:
        if not sources:
            raise UsageError(
                "--pick-list needs to know where the samples are; give the first round's pick "
                "list as --design, or a roster with their wells"
            )
        if plates.are_numbers(sources) or plates.are_numbers(sheet.places.pools):
            raise UsageError(f"the wells are numbered; {plates.ASK_NUMBERING}")
        for name, *both in zip(
            sheet.samples, sources, roster.wells if roster else (), strict=False
        ):
            if len({re.sub(r".*:|(?<=\D)0", "", place).upper() for place in both}) > 1:
                raise UsageError(
                    f"sample {name} is in {both[0]} by the design, but in {both[1]} by the roster; "
                    "correct one, or pass --roster-column HEADING=ignore"
                )
    return sources


def write(
    report: Report,
    sheet: Sheet,
    path: Path,
    tests: int | None,
    max_pool_size: int | None,
    bench: Bench,
    fresh_plate: bool,
) -> None:
    """Write the ``sheet`` with pools added for those of its samples that need a retest.

    The report may go on with people who gave no sample.
    """
    (triage,) = triages_of(report)
    suspects = triage.retest[: len(sheet.samples)]
    chances = triage.probabilities[: len(sheet.samples)]
    if not suspects.any() and np.minimum(chances, 1 - chances).max() <= _CERTAIN:
        say("next round: no call is in doubt, so no sheet was written")
        return
    cap = max_pool_size or max(1, int(sheet.design.pool_sizes.max()))
    pools = pools_for(suspects, chances, tests, cap)
    longer = sheet.extended(Design.from_pools(pools, len(sheet.samples))) if pools else sheet
    places = sheet.places
    sources = sources_of(sheet, report.roster, bench)
    numbered = plates.are_numbers(sources) or plates.are_numbers(places.pools)
    if bench.pick_list is None and (numbered or not (sources and places.pools)):
        if places.pools:
            reason = plates.ASK_NUMBERING if numbered else "it does not say where the samples are"
            say(f"warning: the design's wells are not kept, so give results by pool; {reason}")
        rounds.check_kept(path, longer)
        deliver_table(rounds.with_rounds(output_of(longer), longer, "pool"), path, longer.pools)
    else:
        known = places._replace(samples=sources)
        if fresh_plate and not known.pools:  # the first round is where ``cgt design`` puts it
            first_wells = (
                replace(bench, robot=None, pick_list=None).lay_out(sheet, known).pool_wells
            )
            known = known._replace(pools=[on_plate(x.plate, x.name) for x in first_wells])
        picks = rounds.named_like(bench.lay_out(longer, known, fresh_plate), sheet)
        rounds.check_kept(path, picks.sheet)
        rounds.check_kept(bench.pick_list if pools else None, picks.sheet)
        longer = picks.sheet
        added = picks.pool_wells[len(sheet.pools) :]
        if pools:
            bench.write(picks, len(sheet.pools), known)
        deliver_table(rounds.record(picks, sheet), path, longer.pools)
        if added:
            ends = (f"{well.name} of {well.plate}" for well in (added[0], added[-1]))
            say(f"the new pools go in wells {' to '.join(ends)}")
        if len({well.plate for well in picks.pool_wells}) > 1:
            say(
                "the pools are on several plates, so results by well need a column of plates, or "
                "one file for each round's one plate, in their order"
            )
    if not pools:
        if bench.pick_list is not None:
            say(f"warning: {bench.pick_list} was not written, as there is nothing to transfer")
        say("next round: nobody is listed for a retest, so there is no new pool; see --doubt")
        return
    largest = max(map(len, pools))
    sizes = "each of one sample" if largest == 1 else f"of up to {largest} samples"
    first, last = longer.pools[len(sheet.pools)], longer.pools[-1]
    say(f"next round: test pools {first} to {last}, {sizes}; then decode all rounds")
    if len(pools) < suspects.sum():
        left_out = sorted(set(np.flatnonzero(suspects).tolist()).difference(*pools))
        names = some([sheet.samples[i] for i in left_out])
        say(
            f"warning: telling all suspects apart takes {suspects.sum()} tests, so a further round "
            "may be needed" + f"; sample {names} got no test" * bool(left_out)
        )
