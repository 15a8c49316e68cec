"""Poles, zeros and stability: block by block, counted first and then found."""
