"""The reduction methods, one subject to a folder. `choice.py` picks one for `balred`."""
