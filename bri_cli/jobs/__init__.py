"""One function a command: open, plan, run, check, publish."""
