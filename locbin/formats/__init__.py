"""Every file that locbin reads or writes, and every message about one. Private."""
