"""The training of the adaptive prior: its scenes, instruments, lessons and optimizer."""
