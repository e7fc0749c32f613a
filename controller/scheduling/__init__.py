"""From waiting requests to decisions: the loop, the scheduler and the dry run."""
