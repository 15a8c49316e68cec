"""Time responses, with python-control's calling conventions."""
