"""Where each target has been: stays, the database that keeps them, and a report's tables. Private."""
