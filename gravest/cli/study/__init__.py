"""Study files: checking one, running it, and writing a first one."""
