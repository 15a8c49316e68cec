"""Equivalent forms that algorithms prefer: well scaled, without E, and split by modes."""
