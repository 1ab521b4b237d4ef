"""A file that is still being written: which of its bytes are complete, and waiting for it."""
