"""What a run keeps: its record, and the workspace of an unfinished one."""
