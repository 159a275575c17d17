"""Cordial: which memory rows to spare and which banks to retire, from a log of memory errors."""
