"""Click commands: parse, call one job, print."""
