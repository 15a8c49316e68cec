"""Trajectories of delay and fractional equations."""
