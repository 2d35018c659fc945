"""The `speed` command: time and memory, beside the peers."""
