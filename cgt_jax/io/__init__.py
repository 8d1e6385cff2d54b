"""Files in and out. ``docs/formats.md`` describes what is read."""

from cgt_jax.io.contacts import Contacts, read_contacts
from cgt_jax.io.errors import InputError, InputWarning
from cgt_jax.io.lab.designs.reader import read_design
from cgt_jax.io.lab.history import History, read_history
from cgt_jax.io.lab.picks import PickList
from cgt_jax.io.lab.report import Report
from cgt_jax.io.lab.results.reader import Results, read_results
from cgt_jax.io.lab.roster import Roster, read_roster
from cgt_jax.io.lab.run import read_run
from cgt_jax.io.lab.sheet import Sheet
from cgt_jax.io.lab.statuses import read_statuses
from cgt_jax.io.stored.export import export_decoder
from cgt_jax.io.stored.fits import read_fit, write_fit
from cgt_jax.io.stored.sweeps import read_rows, read_sweep, write_rows

__all__ = [
    "Contacts",
    "History",
    "InputError",
    "InputWarning",
    "PickList",
    "Report",
    "Results",
    "Roster",
    "Sheet",
    "export_decoder",
    "read_contacts",
    "read_design",
    "read_fit",
    "read_history",
    "read_results",
    "read_roster",
    "read_rows",
    "read_run",
    "read_statuses",
    "read_sweep",
    "write_fit",
    "write_rows",
]
