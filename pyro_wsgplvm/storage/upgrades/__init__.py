"""Translate the trees of earlier format versions into today's, without torch.

The constants here are those that the earlier releases had in their code. They give those files their recorded
results, and must never change.
"""
