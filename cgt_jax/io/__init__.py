"""Files in and out. ``docs/formats.md`` describes what is read."""

from cgt_jax.experiments.files import read_rows, read_sweep, write_rows
from cgt_jax.io.contacts import Contacts, read_contacts
from cgt_jax.io.designs.reader import read_design
from cgt_jax.io.history import History, read_history
from cgt_jax.io.picks import PickList
from cgt_jax.io.report import Report
from cgt_jax.io.results.reader import Results, read_results
from cgt_jax.io.roster import Roster, read_roster, read_statuses
from cgt_jax.io.run import read_run
from cgt_jax.io.sheet import Sheet
from cgt_jax.io.stored import export_decoder, read_fit, write_fit
from cgt_jax.tables.files import InputError, InputWarning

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
