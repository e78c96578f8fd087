"""Tasks, their runners, the tile store, the journal and the memory plan."""
