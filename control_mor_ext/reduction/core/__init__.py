"""The algorithms behind the public methods. `choice.py` picks one of them for `balred`."""
