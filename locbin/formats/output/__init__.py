"""The tables that locbin writes: results, exports, logs and recorded surveys. Private."""
