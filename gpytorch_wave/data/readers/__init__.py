"""From tables and named arrays to a recording: what the numbers mean, and which sensor stands where."""
