"""Jobs that write nothing but their output."""
