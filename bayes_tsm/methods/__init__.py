"""The design methods, `solve` and its `Result`."""
