"""Maximise the collapsed bound: the loss as a function of one vector, its optimisers, and their schedules."""
