"""The parts of train_experts.py."""
