"""Signals, pictures and volumes as arrays."""
