"""Where levels come from, besides HTTP. Each source's `start` returns a job, if feeding takes a thread."""
