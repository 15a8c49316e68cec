"""Descriptor equations: parting their finite poles from their derivatives."""
