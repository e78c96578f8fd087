"""The life of any job: open, plan, claim, run, resume, publish, report."""
